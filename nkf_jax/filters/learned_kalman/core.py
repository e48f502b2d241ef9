"""The learned Kalman filter, on bins that are in their groups' order. In each frame:

1. every bin predicts its echo, and measures the error;
2. a network that hears the whole spectrum gives every group of bins a context;
3. a network in every group gives its bins their noise statistics;
4. every bin updates its echo path, and finds a gain that suppresses what is left;
5. the postfilter adjusts that gain.

docs/method.md has the equations.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nkf_jax.dsp.planes import Planes
from nkf_jax.filters.averages import TINY
from nkf_jax.filters.bands import make_bands, mel_scale, scene_means
from nkf_jax.filters.groups import Groups
from nkf_jax.filters.layout import Layout
from nkf_jax.filters.learned_kalman import bin as one_bin
from nkf_jax.filters.learned_kalman import group as one_group
from nkf_jax.filters.learned_kalman import own_parts, postfilter
from nkf_jax.filters.learned_kalman.band_context import band_context
from nkf_jax.filters.learned_kalman.belief import Taps, internals
from nkf_jax.filters.learned_kalman.bin import Design, FilterState, SignalState
from nkf_jax.filters.learned_kalman.feedback_context import feedback_context
from nkf_jax.filters.learned_kalman.group import GroupState
from nkf_jax.filters.learned_kalman.settings import Settings
from nkf_jax.filters.protocol import Cues, Draw, Filter, Output, Params, choose, for_each

_CONTEXTS = {"bands": band_context, "feedback": feedback_context}
PerScene = Float[Array, " scenes"]


class Heard(NamedTuple):
    ref: Planes
    mic: Planes
    cues: Cues
    band_powers: Float[Array, "2 all_bands"]
    """Of both signals, over the whole spectrum."""


class State(NamedTuple):
    signals: SignalState
    filter: FilterState
    groups: GroupState
    context: Any
    mute_ceiling: PerScene
    postfilter: postfilter.State


def detect_mute(
    ceiling: PerScene, mic: PerScene, expected: PerScene, depth: float, release: float
) -> tuple[PerScene, Bool[Array, " scenes"]]:
    """The microphone is muted while its power is under `depth` times the least that is expected.

    The state, `ceiling`, makes that last through the far end's pauses, until the microphone is
    `release` times as loud as it was. It starts at 0.
    """
    ceiling = jnp.maximum(depth * expected, ceiling)
    muted = mic < ceiling
    return jnp.where(muted, jnp.minimum(ceiling, release * mic + TINY), 0.0), muted


def make_core(
    settings: Settings, layout: Layout, groups: Groups
) -> tuple[Filter[State, Heard, Output[Planes]], Callable[[Array], Array]]:
    """Also returns the function that takes values from bins to bands."""
    taps = Taps(settings.taps, settings.tail_taps, settings.tail_spacing, layout.ref_channels)
    own = (own_parts.find_own(kind, getattr(settings, kind)) for kind in own_parts.KINDS)
    design = Design(settings, taps, settings.pace(layout), layout.detach, *own)
    centres = layout._replace(frequencies=groups.mean(layout.frequencies))
    bands = make_bands(centres, settings.bands, mel_scale, groups.has_gaps)
    context = _CONTEXTS[settings.context](settings, centres, bands)
    measure, update, suppression_gain, extract_features, find_statistics = (
        layout.over_bins(functools.partial(function, design))
        for function in (
            one_bin.measure, one_bin.update, one_bin.suppression_gain,
            one_group.extract_features, one_group.statistics,
        )
    )  # fmt: skip

    def pool(x: Float[Array, "values bins"]) -> Float[Array, "values all_bands"]:
        return bands.pool(groups.mean(x))

    def init() -> State:
        signals, filter_ = for_each(one_bin.init(design), layout.bins)
        shared, ceiling = for_each(one_group.init(design), centres.bins), jnp.zeros(layout.scenes)
        return State(signals, filter_, shared, context.init(), ceiling, postfilter.init(layout))

    def init_params(key: Array) -> Params:
        network_key, suppressor_key, context_key = jax.random.split(key, 3)
        return {
            **one_group.init_params(design, network_key),
            **one_bin.init_params(design, suppressor_key),
            **context.init_params(context_key),
        }

    def mute(ceiling: Array, mic: Planes, expected: Float[Array, " bins"]) -> tuple[Array, Array]:
        if not settings.mute_depth:
            return ceiling, jnp.zeros(layout.scenes, bool)
        heard, least = scene_means(jnp.stack([mic.power(), expected]), layout.scenes, 1)
        return detect_mute(ceiling, heard, least, settings.mute_depth, settings.mute_release)

    def for_own(*state: Any) -> dict[str, Array]:
        if not design.own_statistics:
            return {}
        each = layout.over_bins(lambda _, a, b: own_parts.filter_state(a, b, taps.channels))
        return groups.mean(each({}, *layout.detach(state)))

    def step(params: Params, old: State, heard: Heard) -> tuple[State, Output[Planes]]:
        mic, envelope = heard.mic, centres.to_bins(old.context.ref_envelope)
        signals, measures, echo = measure({}, old.signals, old.filter, heard.ref, mic)
        powers = signals.powers
        ceiling, muted = mute(old.mute_ceiling, mic, jnp.minimum(echo, powers.mic_level.power))
        measures, quiet_frames = groups.mean((measures, powers.ref_quiet_frames))
        synchrony, features = extract_features({}, old.groups.synchrony, measures, envelope)

        context_state, told = context.for_filter(
            params, old.context, features, heard.band_powers, heard.cues
        )
        inputs = jnp.concatenate([features.stacked(), told])
        memory, statistics, evidence = find_statistics(
            params, old.groups.memory, inputs, quiet_frames, for_own(old.filter.belief, powers)
        )
        context_state, told = context.for_suppressor(params, context_state, memory[0], told)
        statistics, evidence = groups.to_bins((statistics, evidence + told))

        new, posterior = update(params, signals, old.filter, statistics, mic)
        gain = suppression_gain(params, powers, new.feedback, posterior, evidence, mic)
        observed = postfilter.Observed(
            mic=mic.power(),
            prior_error=posterior.prior_error.power(),
            noise_floor=new.feedback.noise_floor.power,
            ref_level=powers.ref_level,
            mic_level=powers.mic_level,
            delay_uncertain=layout.to_bins(heard.cues.delay_uncertain),
            mic_muted=layout.to_bins(muted),
        )
        adjusting, gain = postfilter.step(settings, layout, pool, old.postfilter, gain, observed)
        output = Output(posterior.out, posterior.prior_error.scale(gain))

        # A muted microphone says nothing about the echo path, and holds nothing to remove.
        new, output = choose(observed.mic_muted, (old.filter, Output(mic, mic)), (new, output))
        shared = GroupState(synchrony, choose(centres.to_bins(muted), old.groups.memory, memory))
        if layout.traces:
            seen = layout.over_bins(internals)({}, new.belief, posterior, powers, gain)
            output = output._replace(internals=choose(observed.mic_muted, seen.idle(mic), seen))
        return State(signals, new, shared, context_state, ceiling, adjusting), output

    def disturb(state: State, draw: Draw) -> State:
        return state._replace(filter=one_bin.with_path(state.filter, draw))

    return Filter(init, step, init_params, disturb), pool
