"""Looks for an earlier arrival than the strongest, such as a nearer but quieter loudspeaker's.

Music and held vowels repeat themselves, which also gives a peak before the strongest. But such a
peak has a twin as far behind it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nkf_jax.pipeline.delay import search
from nkf_jax.pipeline.delay.geometry import Geometry, first_where

_NEAR, _FAR = 4, 10
"""Partitions back from the strongest arrival's. The near ones lie within a filter's taps."""
_MATTERS_NEAR, _MATTERS_FAR = 0.25, 0.5
"""Of the strongest arrival's height. Aligning to a far one puts that beyond the taps."""
_PROMINENT = 7.0
_OVER_TWIN = 2.2
_APART_SECONDS = 0.012


class Arrivals(NamedTuple):
    turn: Float[Array, ""]
    """One correlation a block: of each near partition, and then of the likeliest far one."""
    leads: Float[Array, " turns"]
    """For each turn, the lags by which its peak led the strongest, or 0."""
    confirmed: Float[Array, " turns"]
    """The same, where two visits in a row agreed."""

    @property
    def lead(self) -> Float[Array, ""]:
        return self.confirmed.max()


def init() -> Arrivals:
    return Arrivals(jnp.zeros(()), *jnp.zeros((2, _NEAR + 1)))


def step(geometry: Geometry, old: Arrivals, sums: search.Search, echo: search.Peak) -> Arrivals:
    numbers, own = np.arange(geometry.partitions, dtype=np.float32), geometry.partition_of(echo.lag)
    is_far = (numbers <= own - _NEAR) & (numbers >= own - _FAR)
    coherent = jnp.where(is_far, sums.coherent, -jnp.inf)
    likeliest, is_near = first_where(coherent >= coherent.max(), numbers), old.turn < _NEAR
    partition = jnp.where(is_near, jnp.maximum(own - old.turn, 0), likeliest)
    latest = echo.lag - geometry.lags(_APART_SECONDS)
    peak = search.highest(geometry, search.correlate(geometry, sums.cross, partition), 0.0, latest)

    gap = echo.lag - peak.lag
    strongest = search.height_near(geometry, sums, echo.lag)
    # A held note's peaks fall differently in each partition, so the twin is not an exact mirror.
    twin = search.height_near(geometry, sums, echo.lag + gap, gap / 3)
    least = jnp.maximum(
        jnp.where(is_near, _MATTERS_NEAR, _MATTERS_FAR) * strongest, _OVER_TWIN * twin
    )
    is_in_sight = echo.lag + gap < (geometry.partitions - 0.5) * geometry.bins
    counts = (abs(peak.height) > least) & (peak.prominence > _PROMINENT) & is_in_sight
    lead = jnp.where(counts, gap, 0.0)

    visited = np.arange(_NEAR + 1, dtype=np.float32) == old.turn
    again = visited & (abs(old.leads - lead) <= geometry.lags(search.SAME_PEAK_SECONDS))
    return Arrivals(
        turn=jnp.where(is_near, old.turn + 1, 0),
        leads=jnp.where(visited, lead, old.leads),
        confirmed=jnp.where(again, lead, old.confirmed),
    )
