"""What a program is told of each hop: how much echo went, and whether the near end talks."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nkf_jax.filters.averages import TINY, smooth
from nkf_jax.runtime.controls import Meters

SPEECH_HERTZ = 200, 4000
_ATTACK_SECONDS, _RELEASE_SECONDS = 0.04, 0.25
_ENVELOPE_SECONDS, _LEVEL_SECONDS, _REMOVED_SECONDS = 0.03, 3.0, 0.5
_OPENING_SECONDS = 0.06
"""The first frames are partly the silence before the signal."""
_FLOOR_RISE = 0.7
"""The log of the factor by which the noise floor may rise in a second: 3 dB."""
_OVER_NOISE, _OF_LEVEL = 8.0, 0.04
"""The output's power over its floor, and over the microphone's level, at which a voice is as
likely as not."""


class State(NamedTuple):
    mic_recent: Float[Array, ""]
    out_recent: Float[Array, ""]
    mic_level: Float[Array, ""]
    envelope: Float[Array, ""]
    floor: Float[Array, ""]
    voice: Float[Array, ""]
    seconds: Float[Array, ""]


def init() -> State:
    return State(*[jnp.zeros(())] * len(State._fields))


def step(
    old: State, mic: Float[Array, ""], out: Float[Array, ""], seconds: float
) -> tuple[State, Meters]:
    """Takes the powers of both in the band of speech."""

    def follow(average: Array, value: Array, span: float) -> Array:
        return smooth(average, value, max(1 - seconds / span, 0.0))

    elapsed = jnp.minimum(old.seconds + seconds * (mic > 0), _LEVEL_SECONDS)
    mic_level = old.mic_level + (mic - old.mic_level) * seconds / jnp.maximum(elapsed, seconds)
    envelope = follow(old.envelope, out, _ENVELOPE_SECONDS)
    # What the suppressor takes away does not lower the floor.
    quietest = jnp.maximum(jnp.minimum(envelope, 2 * out), jnp.minimum(mic, old.floor))
    risen = jnp.maximum(old.floor * (1 + _FLOOR_RISE * seconds), 1e-6 * mic_level)
    floor = jnp.where(old.seconds < _OPENING_SECONDS, mic, jnp.minimum(risen, quietest))
    odds = jnp.minimum(out / (_OVER_NOISE * floor + _OF_LEVEL * mic_level + TINY), 1e6) ** 2
    latest = odds / (1 + odds)
    voice = jnp.maximum(
        *(follow(old.voice, latest, x) for x in (_ATTACK_SECONDS, _RELEASE_SECONDS))
    )

    mic_recent = follow(old.mic_recent, mic, _REMOVED_SECONDS)
    out_recent = follow(old.out_recent, out, _REMOVED_SECONDS)
    removed = jnp.maximum(10 * jnp.log10((mic_recent + TINY) / (out_recent + TINY)), 0.0)
    state = State(mic_recent, out_recent, mic_level, envelope, floor, voice, elapsed)
    return state, Meters(removed, voice)
