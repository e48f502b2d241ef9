"""Keeps a background in its place between microphones that are denoised apart.

With the share g of its amplitude that the denoiser left in each, and their powers P before that:

    target = slack max_j g_j min(1, spread √(P / P_j))
    out = denoised + clip((target - g) / (1 - g), 0, 1) (plain - denoised)

A microphone that hardly hears a sound need not follow one that is close to it.
"""

import numpy as np
from jaxtyping import Float

from nkf_jax.files.samples import Block
from nkf_jax.runtime.part_names import DENOISER

_SECONDS = 0.02
_SLACK, _SPREAD = 0.7, 4.0
_AT_ONCE = 1 << 14


def is_linked(part: str, microphones: int) -> bool:
    """Isolated microphones each have a talker of their own."""
    return part == DENOISER and microphones > 1


class StereoLink:
    """It adds no latency, and gives the same in chunks of any size."""

    def __init__(self, sample_rate: int, microphones: int) -> None:
        self._squares = np.zeros((round(_SECONDS * sample_rate), 2 * microphones))

    def __call__(self, both: Float[np.ndarray, "samples twice"]) -> Block:
        """Takes the denoised channels, and then the same without denoising."""
        pieces = np.split(both, range(_AT_ONCE, len(both), _AT_ONCE))
        return np.concatenate([self._linked(piece) for piece in pieces])

    def _linked(self, both: Float[np.ndarray, "samples twice"]) -> Block:
        squares, span = np.vstack([self._squares, np.square(both, dtype=float)]), len(self._squares)
        sums, self._squares = squares.cumsum(axis=0), squares[-span:].copy()
        left, before = np.hsplit(np.sqrt(sums[span:] - sums[:-span]) + 1e-20, 2)
        kept, (denoised, plain) = np.minimum(left / before, 1), np.hsplit(both, 2)
        heard = np.minimum(_SPREAD * before[:, :, None] / before[:, None], 1)
        target = _SLACK * np.max(kept[:, None] * heard, axis=2)
        share = np.maximum(target - kept, 0) / np.maximum(1 - kept, 1 - _SLACK)
        return denoised + np.float32(share) * (plain - denoised)
