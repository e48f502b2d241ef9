"""The whole canceller, as the two steps on flat arrays that a back end compiles.

    estimate    = track(block)               about every 32 ms
    out, meters = clean(hop, estimate, ...)  every hop: delay line, STFT, guard, filter

Signals are rows: the reference's channels, and then the microphone.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nkf_jax.filters.layout import Layout
from nkf_jax.filters.lookup import ModelConfig
from nkf_jax.filters.protocol import Filter, Params
from nkf_jax.pipeline import delay_line, inputs
from nkf_jax.pipeline.aligner.geometry import make_geometry
from nkf_jax.pipeline.aligner.tracker import Tracker, make_tracker
from nkf_jax.pipeline.controls import DelayEstimate
from nkf_jax.pipeline.copy_gate import Copy
from nkf_jax.pipeline.hop import Hop, HopState, hop_by_hop


class Input(NamedTuple):
    signals: Float[Array, "rows samples"]
    controls: Float[Array, " controls"]


class Cleaner(NamedTuple):
    trust: Float[Array, " rows"]
    line: delay_line.Line
    model: HopState


def track_stage(layout: Layout) -> Filter[Tracker, Input, Array]:
    tracker = make_tracker(make_geometry(layout))

    def step(params: Params, state: Tracker, given: Input) -> tuple[Tracker, Array]:
        state, estimate = tracker.step(params, state, given.signals)
        return state, jnp.stack(estimate)

    return Filter(tracker.init, step)


def clean_stage(
    config: ModelConfig, layout: Layout, suppress: bool
) -> Filter[Cleaner, Input, Array]:
    model = hop_by_hop(config, layout, suppress)

    def init() -> Cleaner:
        line = delay_line.init(layout, make_geometry(layout).longest_delay)
        return Cleaner(jnp.zeros(layout.ref_channels + 1), line, model.init())

    def step(params: Params, state: Cleaner, given: Input) -> tuple[Cleaner, Array]:
        *fields, age, remaining = jnp.unstack(given.controls)
        estimate = DelayEstimate(*fields)
        trust, signals = inputs.drop_glitches(state.trust, given.signals, layout.hop_seconds)
        line, aligned = delay_line.step(layout, state.line, signals[:-1], estimate, age)
        rate = layout.sample_rate
        copy = Copy(estimate.copy_gain, estimate.copy_lag / rate, estimate.delay / rate)
        is_there = (estimate.found > 0) & (estimate.unheard_seconds == 0)
        heard = is_there | (estimate.moved + estimate.delay_uncertain > 0)
        hop = Hop(aligned.ref, signals[-1], remaining, aligned.cues, copy, heard)
        inner, result = model.step(params, state.model, hop)
        return Cleaner(trust, line, inner), jnp.concatenate([result.out, jnp.stack(result.meters)])

    return Filter(init, step, model.init_params)
