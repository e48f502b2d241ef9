"""Measures clock drift from how the cross-spectrum's phase turns over time.

The room's own phase cancels in the product of two cross-spectra, which leaves a slope over
frequency: the change of delay. A short gap between the two answers soon, and longer ones refine it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from nkf_jax.dsp.planes import Planes
from nkf_jax.filters.averages import TINY
from nkf_jax.filters.protocol import only_if
from nkf_jax.pipeline.delay.geometry import Geometry, correlation, first_where, row

_FRAMES = 16
"""Summed into one cross-spectrum: about half a second."""
_GAPS = 2, 6, 16
"""Sums between the two cross-spectra."""
_MEMORY = 0.94
"""For each sum."""
_REACH_SECONDS = 0.00065
"""Around the expected change: up to 600 ppm for the shortest gap."""
_DEAD_BAND_SECONDS = 1.2e-5
"""In each gap. Estimates scatter by about as much."""
_COHERENT = 0.4
"""Below this, the path itself is moving, and a slope would be chance."""


class Drift(NamedTuple):
    summing: Planes
    frames: Float[Array, ""]
    sums: Planes
    """Shaped (longest gap, bins), newest first."""
    usable: Float[Array, ""]
    """How many of those are from after the last break."""
    turns: Planes
    """For each gap, a leaky sum of the products."""
    masses: Float[Array, " gaps"]
    """What each turn would add up to, were every product in phase."""
    pairs: Float[Array, " gaps"]
    trusted: Float[Array, ""]
    estimate: Float[Array, ""]
    proposed: Float[Array, ""]
    """These three carry a refinement from one gap to the next."""
    rate: Float[Array, ""]
    """Samples of delay gained per sample."""


def _bins(geometry: Geometry) -> int:
    """Up to 2 kHz. Above that, a fast drift turns the phase within one sum."""
    return min(round(4000 * geometry.seconds), geometry.bins)


def init(geometry: Geometry) -> Drift:
    bins, zero, each = _bins(geometry), jnp.zeros(()), jnp.zeros(len(_GAPS))
    sums, turns = Planes.zeros(_GAPS[-1], bins), Planes.zeros(len(_GAPS), bins)
    return Drift(Planes.zeros(bins), zero, sums, zero, turns, each, each, *[zero] * 4)


def _shift(geometry: Geometry, turn: Planes, expected: Float[Array, ""]) -> tuple[Array, Array]:
    """The lags gained over one gap, sought around `expected`, and how well that fits."""
    fit, offsets = correlation(geometry, turn) * geometry.bins, geometry.offsets
    within = jnp.where(abs(offsets - expected) <= geometry.lags(_REACH_SECONDS), fit, -1.0)
    best = first_where(within >= within.max(), offsets)
    below, top, above = (jnp.sum(jnp.where(offsets == best + i, fit, 0)) for i in (-1, 0, 1))
    vertex = 0.5 * (above - below) / (jnp.maximum(2 * top - below - above, 0) + TINY)
    return best + jnp.clip(vertex, -1, 1), jnp.where(top >= jnp.maximum(below, above), top, 0)


def _refined(geometry: Geometry, state: Drift) -> Drift:
    """After each sum, one gap a frame, from the shortest, for as long as they can be trusted."""
    own = state.frames == np.arange(len(_GAPS), dtype=np.float32)
    span = jnp.sum(own * np.array(_GAPS, np.float32)) * _FRAMES * geometry.bins + 1e-3
    turn = row(state.turns, jnp.minimum(state.frames, len(_GAPS) - 1))
    shift, fit = lax.cond(
        state.trusted > 0,
        lambda: _shift(geometry, turn, state.estimate * span),
        lambda: (jnp.zeros(()), jnp.zeros(())),
    )
    trusted = (state.trusted > 0) & jnp.any(
        own & (state.pairs >= 3) & (fit > _COHERENT * state.masses)
    )
    # It takes twice the dead band to start, so that a steady clock is left alone.
    dead_band = geometry.lags(_DEAD_BAND_SECONDS) * jnp.where(state.rate == 0, 2.0, 1.0)
    proposed = jnp.where(
        trusted, jnp.where(abs(shift) > dead_band, shift / span, 0), state.proposed
    )
    return state._replace(
        trusted=1.0 * trusted,
        estimate=jnp.where(trusted, shift / span, 0),
        proposed=proposed,
        rate=jnp.where(trusted, state.rate, proposed),
    )


def _with_sum(state: Drift) -> Drift:
    earlier = Planes.stack(
        [state.sums.at(gap - 1).scale(1.0 * (state.usable >= gap)) for gap in _GAPS]
    )
    products = state.summing.spread(len(_GAPS)) * earlier.conj()
    mass = jnp.sqrt(products.power()).sum(axis=1)
    return state._replace(
        summing=state.summing.map(jnp.zeros_like),
        frames=jnp.zeros(()),
        sums=Planes.stack([state.summing, *state.sums.unstack()[:-1]]),
        usable=jnp.minimum(state.usable + 1, _GAPS[-1]),
        turns=state.turns.scale(_MEMORY) + products,
        masses=_MEMORY * state.masses + mass,
        pairs=jnp.minimum(state.pairs + (mass > 0), 3),
        trusted=jnp.ones(()),
    )


def step(geometry: Geometry, state: Drift, cross: Planes, broken: Bool[Array, ""]) -> Drift:
    """`cross` is one frame's, at the echo's partition. It is `broken` off from earlier frames
    when the delay jumps or the partition changes. The clocks drift on, so the rate is kept."""
    kept = jnp.where(broken, 0.0, 1.0)
    state = state._replace(
        summing=(state.summing + cross.at(np.s_[: _bins(geometry)])).scale(kept),
        frames=kept * (state.frames + 1),
        usable=kept * state.usable,
    )
    return _refined(geometry, only_if(state.frames >= _FRAMES, _with_sum, state))
