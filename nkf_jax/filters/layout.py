"""How a filter's signal is cut into frames and bins."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Shaped

CONFIG_RATE = 16000
"""The sample rate at which model configs state their sizes."""

OverBins = Callable[[Callable[..., Any]], Callable[..., Any]]


def over_bins(function: Callable[..., Any]) -> Callable[..., Any]:
    """Spreads `function(params, *values)`, written for one bin, over a last axis of bins."""

    def mapped(params: Any, *values: Any) -> Any:
        return jax.vmap(function, (None, *[-1] * len(values)), out_axes=-1)(params, *values)

    return mapped


def _as_it_is(values: Any) -> Any:
    return values


class Layout(NamedTuple):
    """A filter on plain samples has `window == hop` and no bins."""

    sample_rate: int
    window: int
    hop: int
    frequencies: Float[Array | np.ndarray, " bins"]
    """In hertz. Training passes a sample of the bins."""
    scenes: int = 1
    """Training lays the bins of several scenes end to end, which is faster than a batch axis."""
    ref_channels: int = 1
    over_bins: OverBins = over_bins
    """A back end puts its own faster way here."""
    detach: Callable[[Any], Any] = _as_it_is
    """Marks a filter's side paths. Training puts `stop_gradient` here, which keeps it stable."""
    traces: bool = False
    """Whether a filter's output is to carry its `Internals`."""
    mic_channels: int = 1
    """As a spectrum filter is told."""

    @property
    def bins(self) -> int:
        return len(self.frequencies)

    @property
    def lag(self) -> int:
        """Samples by which a hop of output lags its hop of input."""
        return self.window - self.hop

    @property
    def hop_seconds(self) -> float:
        return self.hop / self.sample_rate

    def to_bins(self, values: Shaped[Array, "*scenes"]) -> Shaped[Array, " bins"]:
        """Each scene's value, in each of its bins."""
        return values.ravel().repeat(self.bins // self.scenes)


def scaled_layout(hop: int, window: int | None, sample_rate: int) -> Layout:
    """Scales the frame with the rate, so that bins and taps keep their hertz and seconds."""
    scaled = hop if sample_rate == CONFIG_RATE else _fast_size(hop * sample_rate // CONFIG_RATE)
    if window is None:
        return Layout(sample_rate, scaled, scaled, np.zeros(0, np.float32))
    window = window // hop * scaled
    frequencies = np.fft.rfftfreq(window, 1 / sample_rate).astype(np.float32)
    return Layout(sample_rate, window, scaled, frequencies)


def _fast_size(limit: int) -> int:
    """The largest size up to `limit` with no prime factor above 11."""
    return next(n for n in range(max(limit, 1), 0, -1) if pow(2 * 3 * 5 * 7 * 11, 32, n) == 0)
