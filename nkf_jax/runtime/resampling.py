"""A causal resampler whose state is plain data.

A library's holds back tens of milliseconds, which playback that is handed over as it is played
cannot wait for. This one answers every sample at once, and is 2 ms late in return.
"""

import copy
import functools
import math
from fractions import Fraction

import numpy as np
from jaxtyping import Float

from nkf_jax.files.samples import Block

DELAY_SECONDS = 0.002
_MOST_PHASES = 2560
"""Enough to be exact between all the usual rates."""


@functools.lru_cache(maxsize=8)
def _polyphase(rate: int, new_rate: int) -> tuple[int, Float[np.ndarray, "inputs outputs"]]:
    """One period's inputs, and the matrix from those and the history before them to its outputs."""
    step = Fraction(rate, new_rate).limit_denominator(_MOST_PHASES)
    half = DELAY_SECONDS * rate
    repeats = math.ceil(half / step.numerator)
    inputs, outputs, history = (
        repeats * step.numerator,
        repeats * step.denominator,
        math.ceil(2 * half),
    )
    times = history + np.arange(outputs) * float(step) - half
    offsets = times[None] - np.arange(history + inputs)[:, None]
    cutoff = 0.97 * min(new_rate / rate, 1)
    window = np.i0(7 * np.sqrt(np.maximum(1 - (offsets / half) ** 2, 0))) * (abs(offsets) < half)
    weights = np.sinc(cutoff * offsets) * window
    return inputs, (weights / weights.sum(axis=0)).astype(np.float32)


class Resampler:
    def __init__(self, rate: int, new_rate: int, channels: int) -> None:
        self.rate, self._new_rate = rate, new_rate
        period, matrix = _polyphase(rate, new_rate)
        self._held = np.zeros((len(matrix) - period, channels), np.float32)
        """The history, and then the inputs of the period that has begun."""
        self._given = 0
        """Outputs of that period."""

    def process(self, block: Block) -> Block:
        period, matrix = _polyphase(self.rate, self._new_rate)
        samples, outputs = np.concatenate([self._held, block]), matrix.shape[1]
        fresh = len(samples) - (len(matrix) - period)
        padded = np.pad(samples, ((0, period - fresh % period), (0, 0)))
        windows = np.lib.stride_tricks.sliding_window_view(padded, len(matrix), axis=0)[::period]
        out = np.concatenate(
            [np.ascontiguousarray(x) @ matrix for x in windows.swapaxes(0, 1)[:, None]]
        )
        out = out.reshape(len(out), -1).T
        ready, whole = -(-fresh * outputs // period), fresh // period
        out = out[self._given : ready]
        self._held, self._given = samples[whole * period :].copy(), ready - whole * outputs
        return out

    def tail(self) -> Block:
        """The last 2 ms, if the sound ends here."""
        silence = np.zeros((math.ceil(DELAY_SECONDS * self.rate), self._held.shape[1]), np.float32)
        return copy.copy(self).process(silence)
