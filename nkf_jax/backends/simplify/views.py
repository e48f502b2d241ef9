"""Operations that only rearrange. The generator applies them to addresses, so they cost nothing."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


def _broadcast(
    x: np.ndarray, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: Any
) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(
    x: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any, **_: Any
) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _pad(x: np.ndarray, value: np.ndarray, padding_config: Any, **_: Any) -> np.ndarray:
    for axis, (low, high, between) in enumerate(padding_config):
        rows = np.moveaxis(x, axis, 0)
        places = low + np.arange(len(rows)) * (between + 1)
        size = low + high + len(rows) + max(len(rows) - 1, 0) * between
        wider, inside = np.full((size, *rows.shape[1:]), value), (places >= 0) & (places < size)
        wider[places[inside]] = rows[inside]
        x = np.moveaxis(wider, 0, axis)
    return x


VIEWS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *xs, dimension, **_: np.concatenate(xs, dimension),
    "copy": lambda x, **_: x,
    "pad": _pad,
    "reshape": lambda x, new_sizes, dimensions, **_: x.transpose(
        dimensions or range(x.ndim)
    ).reshape(new_sizes),
    "rev": lambda x, dimensions, **_: np.flip(x, dimensions),
    "slice": _slice,
    "split": lambda x, sizes, axis, **_: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, dimensions, **_: x.squeeze(tuple(dimensions)),
    "stack": lambda *xs, axis, **_: np.stack(xs, axis),
    "stop_gradient": lambda x, **_: x,
    "tile": lambda x, reps, **_: np.tile(x, reps),
    "transpose": lambda x, permutation, **_: x.transpose(permutation),
    "unstack": lambda x, axis, **_: list(np.moveaxis(x, axis, 0)),
}
"""Each takes the operands, and the traced operation's parameters by name."""
