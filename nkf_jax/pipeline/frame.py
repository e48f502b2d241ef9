"""One frame, from top to bottom: the filter with its suppressor, the denoiser, and the guard."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
from jax import lax
from jaxtyping import Array, Float

from nkf_jax.denoiser.masks import Noisy, make_denoiser
from nkf_jax.errors import InputError
from nkf_jax.filters.layout import Layout
from nkf_jax.filters.lookup import ModelConfig, make_filter
from nkf_jax.filters.protocol import Filter, Frame, Internals, Output, Params, choose
from nkf_jax.filters.registry import with_settings
from nkf_jax.pipeline import guard
from nkf_jax.pipeline.policy import Verdict

DENOISER = "denoiser"
"""Its key in a model's config, params and provenance."""


class State(NamedTuple):
    filter: Any
    denoiser: Any
    guard: guard.State


class Given(NamedTuple):
    frame: Frame
    verdict: Verdict
    least_gain: Float[Array, ""]
    """The denoiser's."""


def make_frame(
    config: ModelConfig, layout: Layout, suppress: bool, may_rest: bool = False
) -> Filter[State, Given, tuple[Any, Internals | None]]:
    """A rest is a true branch, which ONNX and the denoiser's training do without."""
    filter_, denoiser = make_filter(config, layout), None
    if DENOISER in config:
        if not (layout.bins and isinstance(config[DENOISER], Mapping)):
            raise InputError("a denoiser needs its settings, and a model with a window")
        denoiser, measure = with_settings(DENOISER, make_denoiser, layout, **config[DENOISER])

    def init() -> State:
        return State(filter_.init(), denoiser.init() if denoiser else (), guard.init())

    def init_params(key: Array) -> Params:
        if not denoiser:
            return filter_.init_params(key)
        own, added = jax.random.split(key)
        return {**filter_.init_params(own), DENOISER: denoiser.init_params(added)}

    def step(params: Params, old: State, given: Given) -> tuple[State, Any]:
        frame, mic, restart = given.frame, given.frame.mic, old.guard.failed > 0

        def work(state: Any) -> tuple[Any, Output]:
            own = {key: x for key, x in params.items() if key != DENOISER}
            return filter_.step(own, choose(restart, filter_.init(), state), frame)

        def rest(state: Any) -> tuple[Any, Output]:
            seen = work(state)[1].internals if layout.traces else None
            return state, Output(mic, mic, seen and seen.idle(mic))

        if may_rest:
            filtering, output = lax.cond(given.verdict.rests & ~restart, rest, work, old.filter)
        else:
            filtering, output = work(old.filter)
        out = choose(given.verdict.passes, mic, output.suppressed) if suppress else output.filtered

        denoising = old.denoiser
        if denoiser:
            noisy = Noisy(out, measure(mic - out, out), given.least_gain)
            denoising = choose(restart, denoiser.init(), denoising)
            denoising, out = denoiser.step(params[DENOISER], denoising, noisy)

        guarding, out = guard.step(old.guard, mic, output.filtered, out, layout.hop_seconds)
        return State(filtering, denoising, guarding), (out, output.internals)

    return Filter(init, step, init_params)
