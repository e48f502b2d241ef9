"""The learned Kalman filter for live audio. In each frame:

1. every bin listens: it predicts its echo, and measures the error;
2. the bands hear those measures, the whole spectrum and the aligner, and give a context;
3. every bin adapts and suppresses, guided by that context.

docs/method.md has the equations.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from nkf_jax.dsp.planes import Planes
from nkf_jax.errors import InputError
from nkf_jax.filters.audible import audible_part, over_all_bins
from nkf_jax.filters.averages import TINY, smooth
from nkf_jax.filters.layout import Layout
from nkf_jax.filters.learned_kalman import bin as one_bin
from nkf_jax.filters.learned_kalman.background import (
    above_background,
    follow_background,
    gain_down_to,
)
from nkf_jax.filters.learned_kalman.bands import make_bands, mel_scale, scene_means
from nkf_jax.filters.learned_kalman.belief import Taps
from nkf_jax.filters.learned_kalman.bin import Design, Heard, Learned
from nkf_jax.filters.learned_kalman.features import Features
from nkf_jax.filters.learned_kalman.levels import Powers
from nkf_jax.filters.live_kalman import context, masking
from nkf_jax.filters.live_kalman.masking import Masking
from nkf_jax.filters.protocol import (
    Cues,
    Draw,
    Filter,
    Frame,
    Output,
    Params,
    Takes,
    choose,
    for_each,
)

TAKES = Takes(spectra=True, ref_channels=2, cues=True)

_PACE_SECONDS = 0.016
_DEAF = 2e-3
"""A microphone this far under both its level and the predicted echo is muted or gated."""
_CAUTIOUS_GAIN = 0.003


class State(NamedTuple):
    heard: Heard
    learned: Learned
    background: Float[Array, " bins"]
    ref_envelope: Float[Array, " scenes"]
    deaf_below: Float[Array, " scenes"]
    """A mute lasts through the far end's pauses, until the microphone passes this power."""
    context: context.Context
    prominence: Float[Array, " scenes"]
    """Of the near-end voice."""


class Guidance(NamedTuple):
    """What a bin is told about its scene."""

    context: Float[Array, " head"]
    caution: Float[Array, ""]
    deaf: Bool[Array, ""]
    exposure: Float[Array, ""]


def _listen(
    design: Design,
    _: Params,
    heard: Heard,
    learned: Learned,
    ref: Planes,
    mic: Planes,
    envelope: Array,
) -> tuple[Heard, Features, Float[Array, " 2"]]:
    """Also returns the microphone's power, and the least that it should have."""
    heard, features, echo = one_bin.listen(design, heard, learned, ref, mic, envelope)
    expected = jnp.minimum(echo.power(), heard.powers.mic_level.power)
    return heard, features, jnp.stack([mic.power(), expected])


def _knows_floor(powers: Powers, window: float) -> Bool[Array, ""]:
    """Three windows are enough, unless the microphone was gated and has opened on an echo."""
    mic, ref = powers.mic_level, powers.ref_level
    return mic.heard_for(12) | (mic.heard_for(3 * window) & (mic.weight > 0.7 * ref.weight))


def _clean(
    design: Design,
    mask: Masking,
    window: float,
    params: Params,
    heard: Heard,
    old: Learned,
    old_background: Float[Array, ""],
    features: Features,
    guidance: Guidance,
    mic: Planes,
) -> tuple[Learned, Float[Array, ""], Output[Planes], Float[Array, ""]]:
    """`window` is in units of 16 ms. Also returns the background, and the voice's prominence."""
    inputs = jnp.concatenate([jnp.stack(features), guidance.context])
    learned, posterior, evidence = one_bin.adapt(design, params, heard, old, inputs, mic)
    powers, hindsight = heard.powers, learned.hindsight
    gain = one_bin.suppression_gain(
        params, powers, hindsight, posterior, evidence + guidance.context, mic
    )
    # Caution lets only the room's steady noise through.
    floor = jnp.where(_knows_floor(powers, window), hindsight.noise_floor.power, 0.0)
    cautious = jnp.maximum(gain_down_to(floor, posterior.prior_error), _CAUTIOUS_GAIN)
    gain *= 1 - (1 - cautious) * guidance.caution
    background = follow_background(old_background, hindsight.noise_floor, gain, powers.mic_level)
    error, exposure = posterior.prior_error, guidance.exposure
    suppressed = above_background(error, mask.eased(gain, exposure), background * exposure)
    voice = masking.prominence(gain**2 * error.power(), hindsight.noise_floor.power, mic.power())
    # A deaf microphone says nothing about the path, and holds nothing to remove.
    return choose(
        guidance.deaf,
        (old, old_background, Output(mic, mic), jnp.zeros(())),
        (learned, background, Output(posterior.out, suppressed), voice),
    )


def build(
    layout: Layout,
    taps: int = 5,
    tail_taps: int = 4,
    tail_spacing: int = 2,
    width: int = 16,
    hidden: int = 16,
    head: int = 12,
    bands: int = 24,
    band_hidden: int = 32,
    spectrum_hidden: int = 64,
    masking_threshold: float = 0.0,
    lenience: float = 0.0,
) -> Filter[State, Frame[Planes], Output[Planes]]:
    if masking_threshold < 0 or not 0 <= lenience <= 1:
        raise InputError("masking_threshold must be 0 or more, and lenience from 0 to 1")
    mask = Masking(masking_threshold, lenience if masking_threshold else 0.0)
    all_bins, layout = layout.bins, audible_part(layout)
    pace = layout.hop_seconds / _PACE_SECONDS
    window = pace * layout.window / layout.hop
    design = Design(
        Taps(taps, tail_taps, tail_spacing, layout.ref_channels), width, hidden, head, pace
    )
    widths = context.Widths(bands, band_hidden, spectrum_hidden, head)
    band_map = make_bands(layout, bands, mel_scale)
    bins_per_scene = layout.bins // layout.scenes

    def init() -> State:
        heard, learned = for_each(one_bin.init(design), layout.bins)
        return State(
            heard=heard,
            learned=learned,
            background=jnp.zeros(layout.bins),
            ref_envelope=jnp.zeros(layout.scenes),
            deaf_below=jnp.zeros(layout.scenes),
            context=context.init(widths, layout.scenes),
            prominence=jnp.zeros(layout.scenes),
        )

    def init_params(key: Array) -> Params:
        bin_key, suppressor_key, context_key = jax.random.split(key, 3)
        return {
            **one_bin.init_params(design, bin_key, suppressor_key),
            **context.init_params(widths, context_key),
        }

    def survey(frame: Frame[Planes]) -> Float[Array, "2 bands"]:
        ref = frame.ref.power().reshape(layout.ref_channels, -1).sum(axis=0)
        return band_map.pool(jnp.stack([ref, frame.mic.power()]))

    def follow_voice(old: Float[Array, " scenes"], voice: Float[Array, " bins"]) -> Array:
        if not mask.threshold:
            return old
        mean = scene_means(band_map.pool(voice[None]), layout.scenes, 1)[0]
        return smooth(old, mean, masking.MEMORY**pace)

    def step(params: Params, state: State, frame: Frame[Planes]) -> tuple[State, Output[Planes]]:
        listen = layout.over_bins(functools.partial(_listen, design))
        heard, features, loudness = listen(
            {},
            *lax.stop_gradient((state.heard, state.learned)),
            frame.ref,
            frame.mic,
            jnp.repeat(state.ref_envelope, bins_per_scene),
        )
        pooled = band_map.pool(
            jnp.concatenate([context.to_pool(features), features.ref_recent[None]])
        )
        cues = frame.cues or Cues.none()
        powers = survey(frame) if frame.survey is None else frame.survey
        bands_state, band_context = context.step(
            widths, layout, pace, params, state.context, powers, pooled[:-1], cues
        )

        mic_power, expected = scene_means(loudness, layout.scenes, 1)
        ceiling = jnp.maximum(_DEAF * expected, state.deaf_below)
        deaf = mic_power < ceiling
        guidance = Guidance(
            context=band_map.to_bins(band_context),
            caution=jnp.repeat(cues.caution.ravel(), bins_per_scene),
            deaf=jnp.repeat(deaf, bins_per_scene),
            exposure=jnp.repeat(mask.exposure(state.prominence), bins_per_scene),
        )
        clean = layout.over_bins(functools.partial(_clean, design, mask, window))
        learned, background, output, voice = clean(
            params, heard, state.learned, state.background, features, guidance, frame.mic
        )
        ref_envelope = scene_means(pooled[-1:], layout.scenes, 1)[0]
        state = State(
            heard=heard,
            learned=learned,
            background=background,
            ref_envelope=ref_envelope,
            deaf_below=jnp.where(deaf, jnp.minimum(ceiling, 10 * mic_power + TINY), 0.0),
            context=bands_state,
            prominence=follow_voice(state.prominence, voice),
        )
        return state, output

    def disturb(state: State, draw: Draw) -> State:
        return state._replace(learned=one_bin.with_path(state.learned, draw))

    return over_all_bins(Filter(init, step, init_params, survey, disturb), layout.bins, all_bins)
