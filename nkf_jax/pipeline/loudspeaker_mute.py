"""Notices a loudspeaker that has been muted or unplugged, while the reference plays on.

The model would take the next sound for the echo coming back, and remove the user's first words.
So the microphone passes until the tracker hears the echo again, or the model has had time to learn.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nkf_jax.runtime.controls import DelayEstimate

_GONE, _MICROPHONE_MUTED = 3e-3, 2e-6
"""The microphone's power over what the echo's would be. A room is never as quiet as the second."""
_PLAYING = 0.1
"""Of the reference's level."""
_LEVEL_SECONDS, _GONE_SECONDS, _LEARNING_SECONDS = 1.0, 0.2, 2.0
_REPLY_GAP_SECONDS = 0.6
"""After such a silence a player may have another delay, so a late echo proves nothing."""


class State(NamedTuple):
    ref_level: Float[Array, ""]
    mic_level: Float[Array, ""]
    """Both as of when the echo was last heard."""
    gap_seconds: Float[Array, ""]
    gone_seconds: Float[Array, ""]
    passed_seconds: Float[Array, ""]


def init() -> State:
    return State(*[jnp.zeros(())] * len(State._fields))


def step(
    old: State,
    ref: Float[Array, ""],
    mic: Float[Array, ""],
    estimate: DelayEstimate,
    seconds: float,
) -> tuple[State, Bool[Array, ""]]:
    """Takes both signals' powers."""
    is_there = (estimate.found > 0) & (estimate.unheard_seconds == 0)
    heard = is_there | (estimate.moved + estimate.delay_uncertain > 0)
    rate, plays = heard * seconds / _LEVEL_SECONDS, ref > _PLAYING * old.ref_level
    is_quiet = mic < _GONE * old.mic_level
    is_gone = plays & is_quiet & (mic > _MICROPHONE_MUTED * old.mic_level)
    was_muted, is_new_reply = old.gone_seconds > _GONE_SECONDS, old.gap_seconds > _REPLY_GAP_SECONDS
    gone = jnp.where(
        is_quiet | was_muted, old.gone_seconds + seconds * (is_gone & ~is_new_reply), 0
    )
    gap = jnp.where(plays & (heard | ~is_new_reply), 0.0, old.gap_seconds + seconds * ~plays)
    state = State(
        ref_level=old.ref_level + rate * (ref - old.ref_level),
        mic_level=old.mic_level + rate * (mic - old.mic_level),
        gap_seconds=gap,
        gone_seconds=jnp.where(heard, 0.0, gone),
        passed_seconds=jnp.where(
            heard, 0.0, old.passed_seconds + seconds * (was_muted & ~is_quiet)
        ),
    )
    return state, was_muted & ~heard & (state.passed_seconds < _LEARNING_SECONDS)
