"""The learned Kalman filter. In each frame:

1. every bin predicts its echo, and measures the error;
2. a network that hears the whole spectrum gives every bin a context;
3. every bin updates its echo path, and finds a gain that suppresses what is left;
4. a chain of stages adjusts that gain.

docs/method.md has the equations.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nkf_jax.dsp.planes import Planes
from nkf_jax.filters.audible import audible_part, over_all_bins
from nkf_jax.filters.bands import make_bands, mel_scale, scene_means
from nkf_jax.filters.layout import Layout
from nkf_jax.filters.learned_kalman import bin as one_bin
from nkf_jax.filters.learned_kalman.band_context import band_context
from nkf_jax.filters.learned_kalman.belief import Taps, internals
from nkf_jax.filters.learned_kalman.bin import Design, FilterState, SignalState
from nkf_jax.filters.learned_kalman.feedback_context import feedback_context
from nkf_jax.filters.learned_kalman.settings import Settings, resolve
from nkf_jax.filters.levels import PACE_SECONDS
from nkf_jax.filters.protocol import (
    Cues,
    Draw,
    Filter,
    Frame,
    Internals,
    Output,
    Params,
    Takes,
    choose,
    for_each,
)
from nkf_jax.filters.stages.caution import caution
from nkf_jax.filters.stages.chain import Observed, Stage, Suppression, chain
from nkf_jax.filters.stages.masking import masking
from nkf_jax.filters.stages.mute import detect_mute
from nkf_jax.filters.stages.noise_floor import noise_floor

_CONTEXTS = {"bands": band_context, "feedback": feedback_context}


class State(NamedTuple):
    signals: SignalState
    filter: FilterState
    context: Any
    mute_ceiling: Float[Array, " scenes"]
    stages: dict[str, Any]


def takes(**given: Any) -> Takes:
    settings = resolve(**given)
    return Takes(True, settings.ref_channels, cues=settings.context == "bands")


def _stages(settings: Settings, layout: Layout, pace: float) -> Stage:
    stages = {}
    if settings.cautious_gain < 1:
        stages["caution"] = caution(layout, pace, settings.cautious_gain, settings.gated_frames)
    if settings.keeps_background:
        stages["noise_floor"] = noise_floor(layout, settings.settling_frames)
    if threshold := settings.masking_threshold:
        bands = make_bands(layout, settings.bands, mel_scale)
        stages["masking"] = masking(layout, bands, pace, threshold, settings.lenience)
    return chain(stages)


def build(layout: Layout, **given: Any) -> Filter[State, Frame[Planes], Output[Planes]]:
    """Takes a `generation`, and any of `Settings` that differ from its preset."""
    settings = resolve(**given)
    all_bins, layout = layout.bins, audible_part(layout, settings.highest_hertz)
    pace = layout.hop_seconds / PACE_SECONDS if settings.scales_memories else 1.0
    taps = Taps(settings.taps, settings.tail_taps, settings.tail_spacing, layout.ref_channels)
    design = Design(settings, taps, pace, layout.detach)
    context = _CONTEXTS[settings.context](settings, layout, pace)
    stages = _stages(settings, layout, pace)
    extract_features, update, suppression_gain = (
        layout.over_bins(functools.partial(function, design))
        for function in (one_bin.extract_features, one_bin.update, one_bin.suppression_gain)
    )

    def init() -> State:
        bins = for_each(one_bin.init(design), layout.bins)
        return State(*bins, context.init(), jnp.zeros(layout.scenes), stages.init())

    def init_params(key: Array) -> Params:
        bin_key, suppressor_key, context_key = jax.random.split(key, 3)
        in_bins = one_bin.init_params(design, bin_key, suppressor_key)
        return {**in_bins, **context.init_params(context_key)}

    def mute(ceiling: Array, mic: Planes, expected: Float[Array, " bins"]) -> tuple[Array, Array]:
        if not settings.mute_depth:
            return ceiling, jnp.zeros(layout.bins, bool)
        heard, least = scene_means(jnp.stack([mic.power(), expected]), layout.scenes, 1)
        ceiling, muted = detect_mute(
            ceiling, heard, least, settings.mute_depth, settings.mute_release
        )
        return ceiling, layout.to_bins(muted)

    def step(params: Params, old: State, frame: Frame[Planes]) -> tuple[State, Output[Planes]]:
        mic, envelope = frame.mic, layout.to_bins(old.context.ref_envelope)
        signals, features, echo = extract_features(
            {}, old.signals, old.filter, frame.ref, mic, envelope
        )
        powers = signals.powers
        ceiling, muted = mute(old.mute_ceiling, mic, jnp.minimum(echo, powers.mic_level.power))

        context_state, told = context.for_filter(params, old.context, frame, features)
        inputs = jnp.concatenate([jnp.stack(features), told])
        new, posterior, evidence = update(params, signals, old.filter, inputs, mic)

        context_state, told = context.for_suppressor(params, context_state, new.memory, told)
        gain = suppression_gain(params, powers, new.feedback, posterior, evidence + told, mic)
        observed = Observed(
            mic=mic,
            prior_error=posterior.prior_error,
            noise_floor=new.feedback.noise_floor.power,
            ref_level=powers.ref_level,
            mic_level=powers.mic_level,
            delay_uncertain=layout.to_bins((frame.cues or Cues.none()).delay_uncertain),
            mic_muted=muted,
        )
        stage_states, (gain, floor) = stages.step(
            old.stages, Suppression(gain, jnp.zeros_like(gain)), observed
        )
        gain = jnp.maximum(gain, layout.detach(observed.gain_down_to(floor)))

        output = Output(posterior.out, posterior.prior_error.scale(gain))
        new, output = choose(muted, (old.filter, Output(mic, mic)), (new, output))
        if layout.traces:
            seen = layout.over_bins(internals)({}, new.belief, posterior, powers, gain)
            idle = Internals(
                seen.echo_path, seen.gain.scale(0.0), mic, seen.covariance, jnp.ones_like(gain)
            )
            output = output._replace(internals=choose(muted, idle, seen))
        return State(signals, new, context_state, ceiling, stage_states), output

    def disturb(state: State, draw: Draw) -> State:
        return state._replace(filter=one_bin.with_path(state.filter, draw))

    filter_ = Filter(init, step, init_params, context.survey, disturb)
    return over_all_bins(filter_, layout.bins, all_bins)
