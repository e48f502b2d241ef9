"""Sound as it is read and written: its shapes, its rate, and its integers."""

import numbers
from typing import Any

import numpy as np
import soxr
from jaxtyping import Float

from nkf_jax.errors import InputError

MIN_RATE, MAX_RATE = 8000, 192000

Signal = Float[np.ndarray, " _samples"]
"""One channel. The underscore lets two signals in one signature differ in length."""

Block = Float[np.ndarray, "_samples _channels"]


def resample(signal: Signal | Block, rate: float, new_rate: float) -> Signal | Block:
    return signal if rate == new_rate else soxr.resample(signal, rate, new_rate)


def fit_length(signal: Signal | Block, length: int) -> Signal | Block:
    """Cuts the end, or pads it with zeros."""
    padding = [(0, max(length - len(signal), 0))] + [(0, 0)] * (signal.ndim - 1)
    return np.pad(signal[:length], padding)


def with_channels(block: Block, count: int) -> Block:
    """As it is if it has so many, and otherwise its mix-down in each."""
    return block if block.shape[1] == count else block.mean(axis=1, keepdims=True).repeat(count, 1)


def quantise(block: Float[np.ndarray, "*shape"], bits: int) -> np.ndarray:
    """Rounds and clips, into the top bits of int32. libsndfile itself would round down."""
    top = 2.0 ** (bits - 1)
    steps = np.clip(np.rint(block.astype(np.float64) * top), -top, top - 1)
    return steps.astype(np.int32) << (32 - bits)


def check_rate(sample_rate: Any, name: str = "sample_rate") -> int:
    if not (
        isinstance(sample_rate, numbers.Real)
        and MIN_RATE <= float(sample_rate) <= MAX_RATE
        and float(sample_rate).is_integer()
    ):
        raise InputError(
            f"{name} must be a whole number from {MIN_RATE} to {MAX_RATE} Hz, not {sample_rate!r}"
        )
    return int(float(sample_rate))
