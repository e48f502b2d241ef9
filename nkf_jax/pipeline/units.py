"""The whole canceller, as the two *units* on flat arrays that a back end compiles.

    estimate    = track(block)               about every 32 ms
    out, meters = clean(hop, estimate, ...)  every hop: delay line, and then `hop`

Signals are rows: the reference's channels, and then the microphone.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nkf_jax.filters.layout import Layout
from nkf_jax.filters.lookup import ModelConfig
from nkf_jax.filters.protocol import Filter, Params
from nkf_jax.pipeline import delay_line, inputs
from nkf_jax.pipeline.delay.geometry import make_geometry
from nkf_jax.pipeline.delay.tracker import Tracker, make_tracker
from nkf_jax.pipeline.hop import Hop, State, make_hop
from nkf_jax.runtime.controls import ESTIMATE_SIZE, Controls, DelayEstimate


class Input(NamedTuple):
    signals: Float[Array, "rows samples"]
    controls: Float[Array, " controls"]


class Cleaner(NamedTuple):
    trust: Float[Array, " rows"]
    line: delay_line.Line
    model: State


def track_unit(layout: Layout) -> Filter[Tracker, Input, Array]:
    tracker = make_tracker(make_geometry(layout))

    def step(params: Params, state: Tracker, given: Input) -> tuple[Tracker, Array]:
        state, estimate = tracker.step(params, state, given.signals)
        return state, jnp.stack(estimate)

    return Filter(tracker.init, step)


def clean_unit(
    config: ModelConfig, layout: Layout, suppress: bool
) -> Filter[Cleaner, Input, Array]:
    model = make_hop(config, layout, suppress)

    def init() -> Cleaner:
        line = delay_line.init(layout, make_geometry(layout).longest_delay)
        return Cleaner(jnp.zeros(layout.ref_channels + 1), line, model.init())

    def step(params: Params, state: Cleaner, given: Input) -> tuple[Cleaner, Array]:
        values = jnp.unstack(given.controls)
        controls = Controls(DelayEstimate(*values[:ESTIMATE_SIZE]), *values[ESTIMATE_SIZE:])
        trust, signals = inputs.drop_glitches(state.trust, given.signals, layout.hop_seconds)
        line, (ref, cues) = delay_line.step(layout, state.line, signals[:-1], *controls[:2])
        inner, result = model.step(params, state.model, Hop(ref, signals[-1], cues, controls))
        return Cleaner(trust, line, inner), jnp.concatenate([result.out, jnp.stack(result.meters)])

    return Filter(init, step, model.init_params)
