"""While the near end talks, its voice masks both leftover echo and background noise.

The suppressor can then be gentler, and the background need not be held up. Training leaves this
out, so that the networks cannot learn to undo it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nkf_jax.filters.averages import TINY

MEMORY = 0.9
"""Of the voice's prominence, per 16 ms."""
_LEFTOVER = 0.01
"""Output under this share of the microphone's power is no sign of a voice."""


class Masking(NamedTuple):
    threshold: float
    """The prominence from which a voice masks. 0 is off."""
    lenience: float
    """The share of the suppression, in decibels, that a voice then spares itself."""

    def exposure(self, prominence: Float[Array, "*scenes"]) -> Float[Array, "*scenes"]:
        """1 with no voice, and near 0 under a clear one."""
        if not self.threshold:
            return jnp.ones_like(prominence)
        return (self.threshold / jnp.maximum(prominence, self.threshold)) ** 2

    def eased(self, gain: Float[Array, ""], exposure: Float[Array, ""]) -> Float[Array, ""]:
        return (gain + TINY) ** (1 - self.lenience * (1 - exposure)) if self.lenience else gain


def prominence(
    out: Float[Array, ""], noise: Float[Array, ""], mic: Float[Array, ""]
) -> Float[Array, ""]:
    """One bin's output over what noise and leftover echo explain. All three are powers."""
    return jnp.minimum(out / (noise + _LEFTOVER * mic + TINY), 1 / _LEFTOVER)
