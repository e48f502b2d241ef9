"""Hops of a recording with their controls, and the plain shift that gives them for a fixed delay.

Signals are rows: the reference's channels, and then the microphone.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nkf_jax.runtime.controls import ESTIMATE_SIZE
from nkf_jax.runtime.program import Sizes

Rows = Float[np.ndarray, "_rows _samples"]
Estimates = Float[np.ndarray, "_blocks fields"]


class Aligned(NamedTuple):
    signals: Rows
    controls: Float[np.ndarray, "hops controls"]
    """An estimate, and its age in hops."""
    unheard: int = 0
    """Samples at the start that are only a rehearsal."""


class FixedAlignment:
    """A negative delay holds the microphone back."""

    def __init__(self, sizes: Sizes, delay: int) -> None:
        self._sizes, self._mic = sizes, np.zeros((1, 0), np.float32)
        self._ref = np.zeros((sizes.ref_channels, max(delay, 0)), np.float32)
        self._lead = self._to_skip = max(-delay, 0)

    def push(self, signals: Rows) -> list[Aligned]:
        return self._shift(signals[:-1], signals[-1:])

    def finish(self, later_ref: Rows, padding: int) -> list[Aligned]:
        """The rest, and `padding` samples of silence, which make it whole hops."""
        # A delayed reference ends with the microphone's last hop.
        self._ref = self._ref[:, : self._mic.shape[1] + padding - self._sizes.lag]
        ref = np.pad(later_ref[:, : self._lead], ((0, 0), (0, self._lead + padding)))
        return self._shift(ref, np.zeros((1, padding), np.float32))

    def _shift(self, ref: Rows, mic: Rows) -> list[Aligned]:
        skipped = min(self._to_skip, ref.shape[1])
        self._to_skip -= skipped
        ref, mic = np.hstack([self._ref, ref[:, skipped:]]), np.hstack([self._mic, mic])
        hops = min(ref.shape[1], mic.shape[1]) // self._sizes.hop
        count = hops * self._sizes.hop
        self._ref, self._mic = ref[:, count:].copy(), mic[:, count:].copy()
        controls = np.zeros((hops, ESTIMATE_SIZE + 1), np.float32)
        return [Aligned(np.vstack([ref[:, :count], mic[:, :count]]), controls)]
