"""Keeps a copy of the microphone in the reference from costing the talker.

A filter would learn to predict the voice from its copy, and remove it. So the reference is muted
wherever the microphone's recent sound explains it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nkf_jax.filters.averages import TINY

_MARGIN = 16.0
"""For the copy's colour, and for how far its source has faded."""
_SAME_FRAME_SECONDS, _SAME_SYLLABLE_SECONDS = 0.07, 0.2
"""A later copy does little harm, and may be an echo whose reference came late. That cannot be so
of a mix, which has no lag of its own, and is muted up to the second limit."""
_MIXED_SECONDS = 0.001
_FADING_SECONDS = 0.03

Power = Float[Array, "*bins"]


class Copy(NamedTuple):
    """The microphone's own sound in the reference."""

    gain: Float[Array, ""]
    lag_seconds: Float[Array, ""]
    delay_seconds: Float[Array, ""] | float = 0.0
    """By which the reference has been delayed since."""


def gate(
    recent: Power, ref: Power, mic: Power, copy: Copy, hop_seconds: float
) -> tuple[Power, Float[Array, "*bins"]]:
    """`recent` is the state: the microphone's power, held for the lag. Also returns a factor
    for the reference, which is exactly 1 where the copy's gain is 0."""
    lag = copy.lag_seconds + copy.delay_seconds
    held = jnp.maximum(lag, 0.0) + _FADING_SECONDS
    recent = jnp.maximum(mic, recent * jnp.exp(-hop_seconds / held))
    is_mix = copy.lag_seconds < _MIXED_SECONDS
    latest = jnp.where(is_mix, _SAME_SYLLABLE_SECONDS, _SAME_FRAME_SECONDS)
    explained = jnp.where(lag < latest, _MARGIN * copy.gain, 0.0) * recent
    return recent, jnp.maximum(1 - jnp.minimum(explained / (ref + TINY), 1.0), 0.0)
