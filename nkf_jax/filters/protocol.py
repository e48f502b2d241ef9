"""The init/step protocol that every filter follows, and the one scan that runs it."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from nkf_jax import plugins
from nkf_jax.errors import InputError

BASE_RATE = 16000
"""The sample rate at which model configs state their sizes."""

BINS = "bins"
"""The name of the mapped axis, for the few means over all bins."""

Params = Any
State = Any
ModelConfig = Mapping[str, Any]
"""`filter` (a module name), `hop`, `window` if it works on spectra, and its own settings."""


class Layout(NamedTuple):
    """How the signal is cut up. A filter on plain samples has `window == hop` and no bins."""

    sample_rate: int
    window: int
    hop: int
    frequencies: Float[Array | np.ndarray, " bins"]
    """In hertz. Training passes a sample of the bins."""
    scenes: int = 1
    """Training lays the bins of several scenes end to end, which is faster than a batch axis."""

    @property
    def bins(self) -> int:
        return len(self.frequencies)


class Frame(NamedTuple):
    """One hop of input: `Planes` over bins, or for a filter with no window, plain samples."""

    ref: Any
    mic: Any


class Output(NamedTuple):
    """The microphone frame less the echo estimate, before and after residual suppression."""

    filtered: Any
    suppressed: Any


def _no_params(key: Array) -> Params:
    return {}


class Filter(NamedTuple):
    """`init() -> state` and `step(params, state, frame) -> (state, out)`, both pure."""

    init: Callable[[], State]
    step: Callable[[Params, State, Any], tuple[State, Any]]
    init_params: Callable[[Array], Params] = _no_params


def make_filter(config: ModelConfig, layout: Layout) -> Filter:
    settings = {k: v for k, v in config.items() if k not in ("filter", "window", "hop")}
    return plugins.build("nkf_jax.filters", config["filter"], layout, **settings)


def make_layout(config: ModelConfig, sample_rate: int = BASE_RATE) -> Layout:
    """Scales the frame with the rate, so that bins and taps keep their hertz and seconds."""
    hop, window = config["hop"], config.get("window")
    if hop < 1 or (window is not None and (window % hop or window < 2 * hop or window % 2)):
        raise InputError(
            f"model.window ({window}) must be even, and 2 or more times model.hop ({hop})"
        )
    scaled = hop if sample_rate == BASE_RATE else _fast_size(hop * sample_rate // BASE_RATE)
    if window is None:
        return Layout(sample_rate, scaled, scaled, np.zeros(0, np.float32))
    window = window // hop * scaled
    frequencies = np.fft.rfftfreq(window, 1 / sample_rate).astype(np.float32)
    return Layout(sample_rate, window, scaled, frequencies)


def spectral_level(config: ModelConfig, layout: Layout) -> float:
    """Undoes the gain of a longer window, since the paper's network depends on the level."""
    return config["hop"] / layout.hop


def _fast_size(limit: int) -> int:
    """The largest size up to `limit` with no prime factor above 11."""
    return next(n for n in range(max(limit, 1), 0, -1) if pow(2 * 3 * 5 * 7 * 11, 32, n) == 0)


def over_bins(function: Callable[..., Any]) -> Callable[..., Any]:
    """Spreads `function(params, *values)`, written for one bin, over a last axis of bins."""

    def mapped(params: Params, *values: Any) -> Any:
        in_axes = (None, *[-1] * len(values))
        return jax.vmap(function, in_axes, out_axes=-1, axis_name=BINS)(params, *values)

    return mapped


def for_each_bin(state: State, layout: Layout) -> State:
    return jax.tree.map(lambda x: jnp.broadcast_to(x[..., None], (*x.shape, layout.bins)), state)


def scan(filter_: Filter, params: Params, state: State, frames: Frame) -> tuple[State, Any]:
    """Runs the filter over the leading axis of `frames`."""
    # Under grad, recomputing a step is three times as fast as storing its intermediates.
    step = jax.checkpoint(filter_.step, prevent_cse=False)
    return lax.scan(lambda state, frame: step(params, state, frame), state, frames)


def choose(condition: Bool[Array, ""], if_true: Any, if_false: Any) -> Any:
    """`where`, over whole trees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def count_values(params: Params) -> int:
    """The number of real values, a complex one counting twice."""
    return sum(x.size * (2 if jnp.iscomplexobj(x) else 1) for x in jax.tree.leaves(params))
