"""While an echo is expected and its delay is unknown, only the room's steady noise may pass."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from nkf_jax.filters.layout import Layout
from nkf_jax.filters.stages.chain import Observed, Stage, Suppression

_WINDOWS = 3
"""Of sound, which are enough to measure the noise."""
_NOT_GATED = 0.7
"""A microphone that has had less than this share of the reference's sound may be gated."""


def caution(layout: Layout, pace: float, least_gain: float, gated_frames: float) -> Stage:
    """A gated microphone may open on an echo, so its noise counts only after `gated_frames`."""
    window = pace * layout.window / layout.hop

    def knows_noise(observed: Observed) -> Bool[Array, " bins"]:
        mic, ref = observed.mic_level, observed.ref_level
        is_open = mic.weight > _NOT_GATED * ref.weight
        return mic.heard_for(gated_frames) | (mic.heard_for(_WINDOWS * window) & is_open)

    def step(state: tuple, given: Suppression, observed: Observed) -> tuple[tuple, Suppression]:
        noise = jnp.where(knows_noise(observed), observed.noise_floor, 0.0)
        cautious = jnp.maximum(layout.detach(observed.gain_down_to(noise)), least_gain)
        return state, given._replace(
            gain=given.gain * (1 - (1 - cautious) * observed.delay_uncertain)
        )

    return Stage(tuple, step)
