"""Hops of a recording with their controls, and the plain shift that gives them for a fixed delay.

Signals are rows: the reference's channels, and then the microphone.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nkf_jax.files.samples import Signal
from nkf_jax.runtime.controls import ESTIMATE_SIZE
from nkf_jax.runtime.offline.reference import Reference, Rows
from nkf_jax.runtime.program import Sizes

Estimates = Float[np.ndarray, "_blocks fields"]


class Aligned(NamedTuple):
    signals: Rows
    controls: Float[np.ndarray, "hops controls"]
    """An estimate, and its age in hops."""
    offset: int
    """Samples by which the reference in `signals` has been delayed."""
    is_rehearsal: bool = False


class FixedAlignment:
    def __init__(self, reference: Reference, sizes: Sizes, delay: int) -> None:
        self._reference, self._sizes, self._delay = reference, sizes, delay
        self._mic, self._start = np.zeros(0, np.float32), 0

    def push(self, mic: Signal, is_last: bool = False) -> list[Aligned]:
        """The last samples are the silence that brings out the end, in whole hops."""
        mic, hop = np.concatenate([self._mic, mic]), self._sizes.hop
        count = len(mic) // hop * hop
        ref = self._reference.rows(self._start - self._delay, count)
        if is_last:
            # The reference ends with the microphone's last hop.
            ref[:, count - self._sizes.lag :] = 0
        self._mic, self._start = mic[count:].copy(), self._start + count
        controls = np.zeros((count // hop, ESTIMATE_SIZE + 1), np.float32)
        return [Aligned(np.vstack([ref, mic[:count]]), controls, self._delay)]
