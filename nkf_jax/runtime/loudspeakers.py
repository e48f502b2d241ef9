"""Chooses among a reference's channels, of which a model cancels at most two."""

import numpy as np
from jaxtyping import Float

from nkf_jax.files.samples import Block

_SILENT = 1e-4
"""Of full scale in a stream, and of the loudest channel in a recording. Dither is less."""


def sounding(peaks: Float[np.ndarray, " channels"]) -> list[int]:
    """Of a recording's channels, if it has more than two."""
    loud = peaks >= 10 * _SILENT * peaks.max() if len(peaks) > 2 else np.ones(len(peaks))
    return np.flatnonzero(loud).tolist() if peaks.any() else [0, 1][: len(peaks)]


class Routing:
    """A stream's channels take turns at the two paths, in the order in which they first sound."""

    def __init__(self, channels: int) -> None:
        self._shares, self.sounding = np.full((channels, 2), 0.5, np.float32), 0

    def __call__(self, ref: Block) -> Block:
        peaks = abs(ref).max(axis=0, initial=0)
        for channel in np.flatnonzero((peaks > _SILENT) & self._shares.all(axis=1)):
            self._shares[channel] = np.eye(2)[self.sounding % 2]
            self.sounding += 1
        return ref @ self._shares
