"""The near end's background noise in one bin, which the output must not go below."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from nkf_jax.dsp.planes import Planes
from nkf_jax.filters.averages import TINY, smooth
from nkf_jax.filters.learned_kalman.levels import Level

_RISE = 1.012
"""Per 16 ms: 3 dB a second."""
_BIAS = 1.8
"""Makes up most of what the root and the minimum take off a steady noise's mean power."""


class NoiseFloor(NamedTuple):
    recent_root: Float[Array, ""]
    """Averaged as an eighth root, a power falls within a short pause and ignores short bursts."""
    power: Float[Array, ""]


def follow_floor(
    floor: NoiseFloor, error: Float[Array, ""], mic_level: Level, pace: float
) -> NoiseFloor:
    """A minimum that creeps upwards. It takes the prior error, since an update absorbs noise."""
    root = jnp.sqrt(jnp.sqrt(jnp.sqrt(error)))
    # The first frames are mostly the silence before the signal.
    started = mic_level.heard_for(6)
    root = jnp.where(started, smooth(floor.recent_root, root, 0.88**pace), root)
    recent = _BIAS * root**8
    rising = jnp.maximum(floor.power * _RISE**pace, 1e-6 * mic_level.power)
    return NoiseFloor(root, jnp.where(started, jnp.minimum(rising, recent), recent))


def follow_background(
    background: Float[Array, ""], floor: NoiseFloor, gain: Float[Array, ""], mic_level: Level
) -> Float[Array, ""]:
    """The part of the floor that the model has let through.

    Steady distortion has a floor too, but only noise is passed in the far end's pauses.
    """
    background, floor, gain = lax.stop_gradient((background, floor, gain))
    # Until the filter has settled, it lets echo through as well.
    passed = jnp.where(mic_level.heard_for(30), floor.power * gain**2, 0.0)
    return jnp.minimum(jnp.maximum(background, passed), floor.power)


def gain_down_to(power: Float[Array, ""], error: Planes) -> Float[Array, ""]:
    return lax.stop_gradient(jnp.sqrt(jnp.minimum(power / (error.power() + TINY), 1.0)))


def above_background(error: Planes, gain: Float[Array, ""], background: Float[Array, ""]) -> Planes:
    """The output. Any less would make the noise pump with the far end."""
    return error.scale(jnp.maximum(gain, gain_down_to(background, error)))
