"""Searches for the delay in a leaky sum of whitened cross-spectra, one for each partition.

The most coherent partition is chosen first, so only one correlation need be computed. Two clicks
or two vowels can coincide once. A peak therefore counts only when frames that came after it was
chosen agree with it, and no single frame can decide.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from nkf_jax.dsp.planes import Planes
from nkf_jax.filters.averages import TINY
from nkf_jax.pipeline.delay.geometry import Geometry, correlation, first_where, row

SAME_PEAK_SECONDS = 0.005
SAME_ROOM_SECONDS = 0.02
"""The direct sound is sought this far ahead of the strongest arrival."""
_CHANCE = 1.6
"""What a frame's agreement must exceed, in standard deviations, to count in favour."""
_MOST_FROM_A_FRAME = 4.5
_TONE_BINS = 20


class Peak(NamedTuple):
    lag: Float[Array, ""]
    onset: Float[Array, ""]
    """The lag of the first arrival that is nearly as strong."""
    height: Float[Array, ""]
    """Signed."""
    prominence: Float[Array, ""]
    """Its height over the correlation's mean magnitude."""


class Correlated(NamedTuple):
    """One partition's correlation."""

    partition: Float[Array, ""]
    values: Float[Array, " lags"]


class Search(NamedTuple):
    cross: Planes
    """Shaped (partitions, bins)."""
    by_chance: Float[Array, " partitions"]
    """The power that `cross` would have, were its terms unrelated."""
    coherent: Float[Array, " partitions"]
    """The power that it has beyond that."""
    best: Correlated
    peak: Peak
    support: Float[Array, ""]


def init(geometry: Geometry) -> Search:
    shape, zero = (geometry.partitions, geometry.bins), jnp.zeros(())
    best, peak = Correlated(zero, jnp.zeros(2 * geometry.bins)), Peak(zero, zero, zero, zero)
    return Search(Planes.zeros(*shape), jnp.zeros(shape[0]), jnp.zeros(shape[0]), best, peak, zero)


def correlate(geometry: Geometry, cross: Planes, partition: Float[Array, ""]) -> Correlated:
    return Correlated(partition, correlation(geometry, row(cross, partition)))


def _around(
    geometry: Geometry, cross: Planes, known: Correlated, lag: Float[Array, ""]
) -> Float[Array, " lags"]:
    """The correlation that holds `lag`. With a steady echo, that is the one known already."""
    partition = geometry.partition_of(lag)
    own = row(cross, partition)
    return lax.cond(
        partition == known.partition, lambda: known.values, lambda: correlation(geometry, own)
    )


def _overlap(geometry: Geometry) -> Float[np.ndarray, " lags"]:
    """How much of a peak the frames' windows leave at each offset. The far ones are not used."""
    x = abs(geometry.offsets) / (2 * geometry.bins)
    overlap = (1 - x) * (2 + np.cos(2 * np.pi * x)) / 3 + np.sin(2 * np.pi * x) / (2 * np.pi)
    return np.where(x < 0.33, np.maximum(overlap, 0.6), np.inf).astype(np.float32)


def _near(geometry: Geometry, lag: Float[Array, ""], reach: Any) -> Bool[Array, " lags"]:
    return abs(geometry.offsets - (lag - geometry.partition_of(lag) * geometry.bins)) <= reach


def height_near(
    geometry: Geometry, search: Search, lag: Float[Array, ""], further: Any = 0.0
) -> Float[Array, ""]:
    """The highest value within a peak's width of `lag`, and so many lags further."""
    heights = abs(_around(geometry, search.cross, search.best, lag)) / _overlap(geometry)
    reach = geometry.lags(SAME_PEAK_SECONDS) + further
    return jnp.max(jnp.where(_near(geometry, lag, reach), heights, 0))


def agreement(geometry: Geometry, values: Float[Array, " lags"], peak: Peak) -> Float[Array, ""]:
    """How far one frame's correlation stands out at the peak, or near it if the path moves."""
    middle = abs(geometry.offsets) < 0.66 * geometry.bins
    deviation = jnp.sqrt(jnp.sum(middle * values**2) / int(middle.sum())) + TINY
    steady = jnp.max(jnp.where(_near(geometry, peak.lag, 1), jnp.sign(peak.height) * values, 0))
    moving = jnp.max(jnp.where(_near(geometry, peak.lag, geometry.lags(0.001)), abs(values), 0))
    return jnp.maximum(steady / deviation, moving / deviation - 1.5)


def highest(
    geometry: Geometry, best: Correlated, earliest: float = -np.inf, latest: Any = np.inf
) -> Peak:
    partition, values = best
    lags = geometry.offsets + partition * geometry.bins
    scaled = jnp.where((lags >= earliest) & (lags <= latest), values / _overlap(geometry), 0.0)
    heights = abs(scaled)
    top = jnp.max(heights)
    lag = first_where(heights >= top, lags)
    early = (heights >= 0.6 * top) & (lags >= lag - geometry.lags(SAME_ROOM_SECONDS))
    return Peak(
        lag=lag,
        onset=first_where(early, lags),
        height=jnp.sum(jnp.where(lags == lag, scaled, 0)),
        prominence=top / (jnp.mean(abs(values)) + TINY),
    )


def step(
    geometry: Geometry,
    old: Search,
    fresh: Planes,
    known: Correlated,
    memory: Float[Array, ""] | float,
    earliest: float = -np.inf,
) -> Search:
    """`fresh` is this frame's cross-spectrum in each partition, and `known` one of those."""
    cross = old.cross.scale(memory) + fresh
    by_chance = memory**2 * old.by_chance + fresh.power().sum(axis=1)
    coherent = cross.power().sum(axis=1) - by_chance
    numbers = np.arange(geometry.partitions, dtype=np.float32)
    best = correlate(geometry, cross, first_where(coherent >= coherent.max(), numbers))
    peak = highest(geometry, best, earliest)

    latest = _around(geometry, fresh, known, old.peak.lag)
    evidence = jnp.minimum(agreement(geometry, latest, old.peak) - _CHANCE, _MOST_FROM_A_FRAME)
    # Silence is no evidence, and nor is a steady tone, whose few bins fit many delays.
    powers = row(fresh, geometry.partition_of(old.peak.lag)).power()
    width = powers.sum() ** 2 / (jnp.sum(powers**2) + 0.01)
    evidence = jnp.maximum(evidence, -_CHANCE) * jnp.clip(width / _TONE_BINS - 1, 0, 1)
    stays = abs(peak.lag - old.peak.lag) <= geometry.lags(SAME_ROOM_SECONDS)
    support = jnp.clip(old.support + evidence, 0, 20)
    return Search(cross, by_chance, coherent, best, peak, jnp.where(stays, support, 0))
