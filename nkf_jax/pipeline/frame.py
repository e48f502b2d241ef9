"""One frame, from top to bottom: the filter with its suppressor, the denoiser, and the guard."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from jax import lax
from jaxtyping import Array, Float

from nkf_jax.denoiser.masks import Denoised, make_denoiser
from nkf_jax.errors import InputError
from nkf_jax.filters.layout import Layout
from nkf_jax.filters.lookup import ModelConfig, make_filter
from nkf_jax.filters.protocol import Filter, Frame, Internals, Output, Params, choose
from nkf_jax.filters.registry import with_settings
from nkf_jax.pipeline import guard
from nkf_jax.pipeline.policy import Verdict
from nkf_jax.runtime.part_names import DENOISER, ISOLATOR, PARTS


class State(NamedTuple):
    filter: Any
    denoiser: Any
    guard: guard.State


class Given(NamedTuple):
    frame: Frame
    verdict: Verdict
    least_gain: Float[Array, ""]
    """The denoiser's."""


class Cleaned(NamedTuple):
    sound: Any
    cancelled: Any
    """Before the denoiser."""
    denoised: Denoised | None
    internals: Internals | None


def denoiser_of(config: ModelConfig) -> str:
    """The part that follows the canceller, if one does."""
    return next((part for part in (ISOLATOR, DENOISER) if part in config), "")


def make_frame(
    config: ModelConfig, layout: Layout, suppress: bool, may_rest: bool = False
) -> Filter[State, Given, Cleaned]:
    """A rest is a true branch, which ONNX does without."""
    filter_, denoiser = make_filter(config, layout), None
    if part := denoiser_of(config):
        if not (layout.bins and isinstance(config[part], Mapping)):
            raise InputError(f"the {part} needs its settings, and a model with a window")
        denoiser, hear = with_settings(part, make_denoiser, layout, **config[part])

    def init() -> State:
        return State(filter_.init(), denoiser.init() if denoiser else (), guard.init())

    def init_params(key: Array) -> Params:
        return {
            **filter_.init_params(key),
            **({part: denoiser.init_params(key)} if denoiser else {}),
        }

    def step(params: Params, old: State, given: Given) -> tuple[State, Cleaned]:
        frame, mic, restart = given.frame, given.frame.mic, old.guard.failed > 0

        def work(state: Any) -> tuple[Any, Output]:
            own = {key: x for key, x in params.items() if key not in PARTS}
            return filter_.step(own, choose(restart, filter_.init(), state), frame)

        def rest(state: Any) -> tuple[Any, Output]:
            seen = work(state)[1].internals if layout.traces else None
            return state, Output(mic, mic, seen and seen.idle(mic))

        if may_rest:
            filtering, output = lax.cond(given.verdict.rests & ~restart, rest, work, old.filter)
        else:
            filtering, output = work(old.filter)
        cancelled = output.filtered
        if suppress:
            cancelled = choose(given.verdict.passes, mic, output.suppressed)

        denoising, denoised, out = old.denoiser, None, cancelled
        if denoiser:
            noisy = hear(mic, output.filtered, cancelled, given.least_gain)
            denoising = choose(restart, denoiser.init(), denoising)
            denoising, denoised = denoiser.step(params[part], denoising, noisy)
            out = denoised.sound

        guarding, out = guard.step(old.guard, mic, output.filtered, out, layout.hop_seconds)
        return State(filtering, denoising, guarding), Cleaned(
            out, cancelled, denoised, output.internals
        )

    return Filter(init, step, init_params)
