"""Keeps a copy of the microphone in the reference from costing the talker.

A filter would learn to predict the voice from its copy, and remove it. So the reference is muted
wherever the microphone's recent sound explains it.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from nkf_jax.filters.averages import TINY

_MARGIN = 16.0
"""For the copy's colour, and for how far its source has faded."""
HARMLESS_SECONDS = 0.07
"""A copy that comes so much later is in no frame with its original."""
_FADING_SECONDS = 0.03

Power = Float[Array, "*bins"]


def gate(
    recent: Power, ref: Power, mic: Power, gain: Array, lag_seconds: Array, hop_seconds: float
) -> tuple[Power, Float[Array, "*bins"]]:
    """`recent` is the state: the microphone's power, held for the lag. Also returns a factor
    for the reference, which is exactly 1 where `gain` is 0."""
    held = jnp.maximum(lag_seconds, 0.0) + _FADING_SECONDS
    recent = jnp.maximum(mic, recent * jnp.exp(-hop_seconds / held))
    explained = jnp.where(lag_seconds < HARMLESS_SECONDS, _MARGIN * gain, 0.0) * recent
    return recent, jnp.maximum(1 - jnp.minimum(explained / (ref + TINY), 1.0), 0.0)
