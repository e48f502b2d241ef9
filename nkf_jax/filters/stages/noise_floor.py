"""Keeps the output from going below the near end's background noise, which would make it pump.

m = memory m + (1 - memory) |e|^(1/4)        N = min(rise N, bias m^8)
B = min(N, max(B, gain² N))                  floor = lift B
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nkf_jax.filters.averages import root, smooth
from nkf_jax.filters.layout import Layout
from nkf_jax.filters.levels import Level
from nkf_jax.filters.stages.chain import Observed, Stage, Suppression

_MEMORY = 0.88
_BIAS = 1.8
"""Makes up most of what the root and the minimum take off a steady noise's mean power."""
_OPENING_FRAMES = 6
"""These are mostly the silence before the signal."""
_LEAST = 1e-6
"""Of the microphone's level. From 0, the floor could never rise."""


class NoiseFloor(NamedTuple):
    recent_root: Float[Array, ""]
    """Averaged as an eighth root, a power falls within a short pause and ignores short bursts."""
    power: Float[Array, ""]


def follow_floor(
    floor: NoiseFloor, error: Float[Array, ""], mic_level: Level, rise: float, pace: float
) -> NoiseFloor:
    """A minimum that creeps upwards. It takes the prior error, since an update absorbs noise."""
    latest, started = root(root(root(error))), mic_level.heard_for(_OPENING_FRAMES)
    recent_root = jnp.where(started, smooth(floor.recent_root, latest, _MEMORY**pace), latest)
    recent = _BIAS * recent_root**8
    rising = jnp.maximum(floor.power * rise**pace, _LEAST * mic_level.power)
    return NoiseFloor(recent_root, jnp.where(started, jnp.minimum(rising, recent), recent))


def noise_floor(layout: Layout, settling_frames: float, lift: float = 1.0) -> Stage:
    """The background is the part of the noise floor that the model has let through.

    Steady distortion has a floor too, but only noise is passed in the far end's pauses. For its
    first `settling_frames`, the filter lets echo through as well.
    """

    def step(
        old: Float[Array, " bins"], given: Suppression, observed: Observed
    ) -> tuple[Float[Array, " bins"], Suppression]:
        old, noise, gain = layout.detach((old, observed.noise_floor, given.gain))
        passed = jnp.where(observed.mic_level.heard_for(settling_frames), noise * gain**2, 0.0)
        background = jnp.minimum(jnp.maximum(old, passed), noise)
        new = jnp.where(observed.mic_muted, old, background)
        return new, given._replace(floor=lift * background)

    return Stage(lambda: jnp.zeros(layout.bins), step)
