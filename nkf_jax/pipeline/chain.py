"""All that happens to one frame: the filter, which may rest, the denoiser, and the guard."""

from collections.abc import Mapping
from typing import Any

import jax
from jax import lax
from jaxtyping import Array

from nkf_jax.errors import InputError
from nkf_jax.filters.layout import Layout
from nkf_jax.filters.lookup import DENOISER, ModelConfig, call_build, make_filter
from nkf_jax.filters.protocol import Filter, Frame, Output, Params, choose
from nkf_jax.pipeline.guard import guarded, restartable


def _bypassed(filter_: Filter, layout: Layout) -> Filter:
    """Where there is no echo to remove, the microphone passes."""

    def step(params: Params, state: Any, frame: Frame) -> tuple[Any, Output]:
        def work(state: Any) -> tuple[Any, Output]:
            return filter_.step(params, state, frame)

        def rest(state: Any) -> tuple[Any, Output]:
            seen = work(state)[1].internals if layout.traces else None
            return state, Output(frame.mic, frame.mic, seen and seen.idle(frame.mic))

        if frame.resting is None or frame.restart is None:
            state, output = work(state)
        else:
            state, output = lax.cond(frame.resting & ~frame.restart, rest, work, state)
        if frame.passing is None:
            return state, output
        return state, output._replace(
            suppressed=choose(frame.passing, frame.mic, output.suppressed)
        )

    return filter_._replace(step=step)


def _denoised(filter_: Filter, denoiser: Filter, suppress: bool) -> Filter:
    def step(params: Params, state: tuple, frame: Frame) -> tuple[tuple, Output]:
        own = {key: x for key, x in params.items() if key != DENOISER}
        cancelling, output = filter_.step(own, state[0], frame)
        out = output.suppressed if suppress else output.filtered
        heard = Frame(frame.mic - out, out, restart=frame.restart)
        denoising, cleaned = denoiser.step(params[DENOISER], state[1], heard)
        return (cancelling, denoising), output._replace(suppressed=cleaned.suppressed)

    def init_params(key: Array) -> Params:
        own, added = jax.random.split(key)
        return {**filter_.init_params(own), DENOISER: denoiser.init_params(added)}

    return Filter(lambda: (filter_.init(), denoiser.init()), step, init_params)


def make_chain(config: ModelConfig, layout: Layout, suppress: bool) -> Filter:
    filter_ = _bypassed(restartable(make_filter(config, layout)), layout)
    if DENOISER not in config:
        return guarded(filter_, layout, suppress)
    if not (layout.bins and isinstance(settings := config[DENOISER], Mapping)):
        raise InputError("a denoiser needs its settings, and a model with a window")
    denoiser = restartable(call_build("filter", DENOISER, layout, **settings))
    return guarded(_denoised(filter_, denoiser, suppress), layout, suppress=True)
