"""The learned Kalman filter. In each frame:

1. every bin predicts its echo, and measures the error;
2. a network that hears the whole spectrum gives every group of bins a context;
3. a network in every group gives its bins their noise statistics;
4. every bin updates its echo path, and finds a gain that suppresses what is left;
5. a chain of stages adjusts that gain.

docs/method.md has the equations.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nkf_jax.dsp.planes import Planes
from nkf_jax.filters.audible import OnSpectra, audible_part, over_all_bins
from nkf_jax.filters.bands import make_bands, mel_scale, scene_means
from nkf_jax.filters.groups import Groups, in_natural_order, members, sampled_zones, zones_of
from nkf_jax.filters.layout import Layout
from nkf_jax.filters.learned_kalman import bin as one_bin
from nkf_jax.filters.learned_kalman import group as one_group
from nkf_jax.filters.learned_kalman.band_context import band_context
from nkf_jax.filters.learned_kalman.belief import Taps, internals
from nkf_jax.filters.learned_kalman.bin import Design, FilterState, SignalState
from nkf_jax.filters.learned_kalman.feedback_context import feedback_context
from nkf_jax.filters.learned_kalman.group import GroupState
from nkf_jax.filters.learned_kalman.settings import Settings, resolve
from nkf_jax.filters.levels import PACE_SECONDS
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
from nkf_jax.filters.stages.caution import caution
from nkf_jax.filters.stages.chain import Observed, Stage, Suppression, chain
from nkf_jax.filters.stages.contrast import contrast
from nkf_jax.filters.stages.masking import masking
from nkf_jax.filters.stages.mute import detect_mute
from nkf_jax.filters.stages.noise_floor import noise_floor
from nkf_jax.filters.treble import with_treble

_CONTEXTS = {"bands": band_context, "feedback": feedback_context}
_FEWEST_TREBLE_BINS = 16


class State(NamedTuple):
    signals: SignalState
    filter: FilterState
    groups: GroupState
    context: Any
    mute_ceiling: Float[Array, " scenes"]
    stages: dict[str, Any]


def takes(**given: Any) -> Takes:
    settings = resolve(**given)
    return Takes(
        spectra=True,
        ref_channels=settings.ref_channels,
        cues=settings.context == "bands",
        groups=settings.groups,
        offset_removed=settings.offset_removed,
        rest_after_seconds=settings.rest_after_seconds,
        notices_loudspeaker_mute=settings.notices_loudspeaker_mute,
    )


def _stages(settings: Settings, layout: Layout, groups: Groups, pace: float) -> Stage:
    stages = {}
    if settings.cautious_gain < 1:
        stages["caution"] = caution(layout, pace, settings.cautious_gain, settings.gated_frames)
    if settings.keeps_background:
        stages["noise_floor"] = noise_floor(layout, settings.settling_frames, settings.floor_lift)
    if threshold := settings.masking_threshold:
        centres = layout._replace(frequencies=groups.mean(layout.frequencies))
        bands = make_bands(centres, settings.bands, mel_scale)
        stages["masking"] = masking(
            layout, lambda x: bands.pool(groups.mean(x)), pace, threshold, settings.lenience
        )
    if settings.contrast_db:
        stages["contrast"] = contrast(settings.contrast_db)
    return chain(stages)


def _learned(settings: Settings, layout: Layout, groups: Groups, pace: float) -> OnSpectra:
    """For the layout's bins, which are in the groups' order."""
    taps = Taps(settings.taps, settings.tail_taps, settings.tail_spacing, layout.ref_channels)
    design = Design(settings, taps, pace, layout.detach)
    centres = layout._replace(frequencies=groups.mean(layout.frequencies))
    context = _CONTEXTS[settings.context](settings, centres, groups, pace)
    stages = _stages(settings, layout, groups, pace)
    measure, update, suppression_gain, extract_features, find_statistics = (
        layout.over_bins(functools.partial(function, design))
        for function in (
            one_bin.measure, one_bin.update, one_bin.suppression_gain,
            one_group.extract_features, one_group.statistics,
        )
    )  # fmt: skip

    def init() -> State:
        signals, filter_ = for_each(one_bin.init(design), layout.bins)
        shared = for_each(one_group.init(design), centres.bins)
        return State(
            signals, filter_, shared, context.init(), jnp.zeros(layout.scenes), stages.init()
        )

    def init_params(key: Array) -> Params:
        network_key, suppressor_key, context_key = jax.random.split(key, 3)
        return {
            "bin": one_group.init_params(design, network_key),
            **one_bin.init_params(design, suppressor_key),
            **context.init_params(context_key),
        }

    def mute(ceiling: Array, mic: Planes, expected: Float[Array, " bins"]) -> tuple[Array, Array]:
        if not settings.mute_depth:
            return ceiling, jnp.zeros(layout.scenes, bool)
        heard, least = scene_means(jnp.stack([mic.power(), expected]), layout.scenes, 1)
        return detect_mute(ceiling, heard, least, settings.mute_depth, settings.mute_release)

    def step(params: Params, old: State, frame: Frame[Planes]) -> tuple[State, Output[Planes]]:
        mic, envelope = frame.mic, centres.to_bins(old.context.ref_envelope)
        signals, measures, echo = measure({}, old.signals, old.filter, frame.ref, mic)
        powers = signals.powers
        ceiling, muted = mute(old.mute_ceiling, mic, jnp.minimum(echo, powers.mic_level.power))

        measures, quiet_frames = groups.mean((measures, powers.ref_quiet_frames))
        synchrony, features = extract_features({}, old.groups.synchrony, measures, envelope)
        context_state, told = context.for_filter(params, old.context, frame, features)
        inputs = jnp.concatenate([features.stacked(), told])
        memory, statistics, evidence = find_statistics(
            params["bin"], old.groups.memory, inputs, quiet_frames
        )
        context_state, told = context.for_suppressor(params, context_state, memory, told)
        statistics, evidence = groups.to_bins((statistics, evidence + told))

        new, posterior = update(params, signals, old.filter, statistics, mic)
        gain = suppression_gain(params, powers, new.feedback, posterior, evidence, mic)
        observed = Observed(
            mic=mic,
            prior_error=posterior.prior_error,
            noise_floor=new.feedback.noise_floor.power,
            ref_level=powers.ref_level,
            mic_level=powers.mic_level,
            delay_uncertain=layout.to_bins((frame.cues or Cues.none()).delay_uncertain),
            mic_muted=layout.to_bins(muted),
        )
        given = Suppression(gain, jnp.zeros_like(gain))
        stage_states, (gain, floor) = stages.step(old.stages, given, observed)
        gain = jnp.maximum(gain, layout.detach(observed.gain_down_to(floor)))

        output = Output(posterior.out, posterior.prior_error.scale(gain))
        new, output = choose(observed.mic_muted, (old.filter, Output(mic, mic)), (new, output))
        shared = GroupState(synchrony, choose(centres.to_bins(muted), old.groups.memory, memory))
        if layout.traces:
            seen = layout.over_bins(internals)({}, new.belief, posterior, powers, gain)
            output = output._replace(internals=choose(observed.mic_muted, seen.idle(mic), seen))
        return State(signals, new, shared, context_state, ceiling, stage_states), output

    def disturb(state: State, draw: Draw) -> State:
        return state._replace(filter=one_bin.with_path(state.filter, draw))

    return Filter(init, step, init_params, context.survey, disturb)


def build(layout: Layout, **given: Any) -> OnSpectra:
    """Takes a `generation`, and any of `Settings` that differ from its preset."""
    settings = resolve(**given)
    pace = layout.hop_seconds / PACE_SECONDS if settings.scales_memories else 1.0
    zones = zones_of(settings.groups, layout)
    if layout.is_sample:
        sample = sampled_zones(zones, layout.bins // layout.scenes)
        return _learned(settings, layout, Groups(sample, layout.scenes), pace)

    audible = audible_part(layout, settings.highest_hertz)
    if not zones:
        learned = _learned(settings, audible, Groups((), layout.scenes), pace)
        return over_all_bins(learned, audible.bins, layout.bins)
    order = members(zones)
    has_treble = audible.bins - len(order) >= _FEWEST_TREBLE_BINS
    grouped = layout._replace(
        frequencies=layout.frequencies[order], traces=layout.traces or has_treble
    )
    learned = in_natural_order(_learned(settings, grouped, Groups(zones, 1), pace), order)
    if not has_treble:
        return over_all_bins(learned, len(order), layout.bins)
    both = with_treble(learned, len(order), audible, min(settings.treble_taps, settings.taps), pace)
    return over_all_bins(both, audible.bins, layout.bins)
