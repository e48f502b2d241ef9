"""Small operations on whole signals."""

import numpy as np
import soxr
from jaxtyping import Float

Signal = Float[np.ndarray, " _samples"]
"""One channel. The underscore lets two signals in one signature differ in length."""

Block = Float[np.ndarray, "_samples _channels"]


def rms(signal: Signal) -> float:
    """Never zero, so that it is safe to divide by."""
    return float(np.sqrt(np.mean(np.square(signal, dtype=np.float64)))) + 1e-12


def resample(signal: Signal | Block, rate: float, new_rate: float) -> Signal | Block:
    return signal if rate == new_rate else soxr.resample(signal, rate, new_rate)


def fit_length(signal: Signal | Block, length: int) -> Signal | Block:
    """Cuts the end, or pads it with zeros."""
    padding = [(0, max(length - len(signal), 0))] + [(0, 0)] * (signal.ndim - 1)
    return np.pad(signal[:length], padding)


def delayed(signal: Signal, samples: int) -> Signal:
    """As long as `signal`. A negative delay brings it forward."""
    kept = np.pad(signal, (samples, 0)) if samples >= 0 else signal[-samples:]
    return fit_length(kept, len(signal))


def quantise(block: Float[np.ndarray, "*shape"], bits: int) -> np.ndarray:
    """Rounds and clips, into the top bits of int32. libsndfile itself would round down."""
    top = 2.0 ** (bits - 1)
    steps = np.clip(np.rint(block.astype(np.float64) * top), -top, top - 1)
    return steps.astype(np.int32) << (32 - bits)
