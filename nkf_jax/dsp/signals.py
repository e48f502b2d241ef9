"""Small operations on whole signals."""

import numpy as np
from jaxtyping import Float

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


def mixed_down(rows: Float[np.ndarray, "channels samples"], block: int) -> Signal:
    """The mean. In each block, a channel that would cancel the first is turned over."""
    if len(rows) == 1:
        return rows[0]
    blocks = np.pad(rows, ((0, 0), (0, -rows.shape[1] % block))).reshape(len(rows), -1, block)
    shared, own = (np.einsum("cbs,cbs->cb", x, blocks, dtype=float) for x in (blocks[:1], blocks))
    signs = np.where(shared < -0.5 * np.sqrt(own * own[:1]), -1, 1).astype(rows.dtype)
    return (signs[..., None] * blocks).mean(axis=0).ravel()[: rows.shape[1]]
