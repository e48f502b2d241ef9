"""What is done to the suppressor's gain G, in turn. With the noise floor N and the error e:

    caution     G = G min(√N / |e|, 1), while an echo is expected and its delay is unknown
    background  B = min(N, max(B, G² N))
    masking     u = min(threshold / v, 1)²,   G = G^(1 - (1 - u) lenience), under a voice v
    contrast    G = G max(G, least)
    floor       G = max(G, min(√(u lift B) / |e|, 1))

Training leaves masking and contrast out, so that the networks cannot learn to undo them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nkf_jax.filters.averages import TINY, gain_down_to, ratio, smooth
from nkf_jax.filters.bands import scene_means
from nkf_jax.filters.layout import Layout
from nkf_jax.filters.learned_kalman.settings import Settings
from nkf_jax.filters.levels import Level

_WINDOWS = 3
"""Of sound, which are enough to measure the noise."""
_NOT_GATED = 0.7
"""A microphone that has had less than this share of the reference's sound may be gated."""
_VOICE_MEMORY = 0.9
_LEFTOVER = 0.01
"""Output under this share of the microphone's power is no sign of a voice."""

PerBin = Float[Array, "*bins"]


class Observed(NamedTuple):
    """What the filter knows of this frame. The first three are powers."""

    mic: PerBin
    prior_error: PerBin
    noise_floor: PerBin
    ref_level: Level
    mic_level: Level
    delay_uncertain: PerBin
    mic_muted: Bool[Array, "*bins"]


class State(NamedTuple):
    background: PerBin
    activity: Float[Array, " scenes"]


def init(layout: Layout) -> State:
    return State(jnp.zeros(layout.bins), jnp.zeros(layout.scenes))


def near_end_activity(out: PerBin, noise: PerBin, mic: PerBin) -> PerBin:
    """The output over what noise and leftover echo explain."""
    return jnp.minimum(ratio(out, noise + _LEFTOVER * mic), 1 / _LEFTOVER)


def _cautious(settings: Settings, layout: Layout, seen: Observed) -> PerBin:
    """Only steady noise may pass. A gate may open on an echo, so its noise is trusted later."""
    window, level = settings.pace(layout) * layout.window / layout.hop, seen.mic_level
    is_open = level.heard_for(_WINDOWS * window) & (
        level.weight > _NOT_GATED * seen.ref_level.weight
    )
    noise = jnp.where(level.heard_for(settings.gated_frames) | is_open, seen.noise_floor, 0.0)
    return jnp.maximum(layout.detach(gain_down_to(noise, seen.prior_error)), settings.cautious_gain)


def step(
    settings: Settings,
    layout: Layout,
    pool: Callable[[Array], Array],
    old: State,
    gain: PerBin,
    seen: Observed,
) -> tuple[State, PerBin]:
    """`pool` takes values from bins to bands."""
    (background, activity), floor = old, jnp.zeros_like(gain)
    if settings.cautious_gain < 1:
        gain *= 1 - (1 - _cautious(settings, layout, seen)) * seen.delay_uncertain

    if settings.keeps_background:
        # Steady distortion has a floor too, but only noise is passed in the far end's pauses.
        before, noise, share = layout.detach((background, seen.noise_floor, gain))
        passed = jnp.where(
            seen.mic_level.heard_for(settings.settling_frames), noise * share**2, 0.0
        )
        now = jnp.minimum(jnp.maximum(before, passed), noise)
        background, floor = jnp.where(seen.mic_muted, before, now), settings.floor_lift * now

    if threshold := settings.masking_threshold:
        exposure = layout.to_bins((threshold / jnp.maximum(activity, threshold)) ** 2)
        each = near_end_activity(gain**2 * seen.prior_error, seen.noise_floor, seen.mic)
        mean = scene_means(pool(jnp.where(seen.mic_muted, 0.0, each)[None]), layout.scenes, 1)[0]
        activity = smooth(activity, mean, _VOICE_MEMORY ** settings.pace(layout))
        gain = jnp.exp((1 - (1 - exposure) * settings.lenience) * jnp.log(gain + TINY))
        floor *= exposure

    if settings.contrast_db:
        # Where the network hesitates, real devices leave more echo than simulated ones.
        gain *= jnp.maximum(gain, 10 ** (-settings.contrast_db / 20))
    least = layout.detach(gain_down_to(floor, seen.prior_error))
    return State(background, activity), jnp.maximum(gain, least)
