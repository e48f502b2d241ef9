"""Small operations on whole signals."""

import numpy as np

from nkf_jax.files.samples import Block, Signal


def rms(signal: Signal) -> float:
    """Never zero, so that it is safe to divide by."""
    return float(np.sqrt(np.mean(np.square(signal, dtype=np.float64)))) + 1e-12


def fit_length(signal: Signal | Block, length: int) -> Signal | Block:
    """Cuts the end, or pads it with zeros."""
    padding = [(0, max(length - len(signal), 0))] + [(0, 0)] * (signal.ndim - 1)
    return np.pad(signal[:length], padding)


def delayed(signal: Signal, samples: int) -> Signal:
    """As long as `signal`. A negative delay brings it forward."""
    kept = np.pad(signal, (samples, 0)) if samples >= 0 else signal[-samples:]
    return fit_length(kept, len(signal))


def with_channels(block: Block, count: int) -> Block:
    """As it is if it has so many, and otherwise its mix-down in each."""
    return block if block.shape[1] == count else block.mean(axis=1, keepdims=True).repeat(count, 1)
