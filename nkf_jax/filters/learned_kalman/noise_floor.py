"""Follows the near end's steady noise, in one bin.

m = memory m + (1 - memory) |e|^(1/4)        N = min(rise N, bias m^8)
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nkf_jax.filters.averages import root, smooth
from nkf_jax.filters.levels import Level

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
