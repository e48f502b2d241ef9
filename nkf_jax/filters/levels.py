"""A slow average of a power, against which the learned filter and the denoiser measure everything.

Memories are given for a hop of 16 ms. `pace` is the actual hop, in those.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nkf_jax.filters.averages import ratio

PACE_SECONDS = 0.016
LEVEL_RATE = 0.01
_PAUSE = 0.05
"""Of the level: the power below which the average slows."""


class Level(NamedTuple):
    """It is unbiased from the first frame."""

    power: Float[Array, "*bins"]
    weight: Float[Array, "*bins"]

    def heard_for(self, frames: float) -> Bool[Array, "*bins"]:
        """Pauses count for less, and digital silence for nothing."""
        return self.weight > 1 - (1 - LEVEL_RATE) ** frames


def no_level() -> Level:
    return Level(jnp.zeros(()), jnp.zeros(()))


def follow_level(level: Level, power: Float[Array, "*bins"], pace: float) -> Level:
    """Slows tenfold in pauses and stops in digital silence, so that the level outlasts them."""
    presence = ratio(power, power + _PAUSE * level.power)
    rate = jnp.where(power > 0, pace * LEVEL_RATE * (presence + 0.1), 0.0)
    weight = level.weight + rate * (1 - level.weight)
    return Level(level.power + ratio(rate, weight) * (power - level.power), weight)
