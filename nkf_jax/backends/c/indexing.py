"""Slices and updates at a place that is only known at run time."""

from collections.abc import Sequence

import numpy as np

from nkf_jax.backends.c import addresses as at
from nkf_jax.backends.c import elementwise
from nkf_jax.backends.c.addresses import Addresses, Unknown, Value
from nkf_jax.backends.c.ir import Graph, Place


def index_place(graph: Graph, index: Value) -> Place:
    """The runtime takes an index as a float, and holds it within range."""
    if isinstance(index, Unknown):
        number: Value = elementwise.convert(graph, index, "i", "f")
    else:
        number = np.asarray(index, np.float32)
    return at.place_of(graph, int(at.addresses_of(graph, number)))


def dynamic_slice(
    graph: Graph, x: Addresses, starts: Sequence[Value], sizes: Sequence[int]
) -> Unknown:
    """One axis at a time, each from a start that is held within the array."""
    for axis, (start, size) in enumerate(zip(starts, sizes, strict=True)):
        last_start = x.shape[axis] - size
        if not (isinstance(start, Unknown) and last_start):
            first = 0 if isinstance(start, Unknown) else int(np.clip(start, 0, last_start))
            x = x.take(np.arange(first, first + size), axis)
            continue
        index = index_place(graph, start)
        shape = (*x.shape[:axis], size, *x.shape[axis + 1 :])
        if axis == x.ndim - 1:
            windows = [
                graph.call(size, "window", row, index, last_start, size)
                for row in at.row_places(graph, x)
            ]
        else:
            sliding = np.lib.stride_tricks.sliding_window_view(x, last_start + 1, axis)
            choices = sliding.swapaxes(-1, -2)
            windows = [
                graph.call(
                    shape[-1], "choice", at.row_places(graph, rows), index, last_start, shape[-1]
                )
                for rows in choices.reshape(-1, last_start + 1, shape[-1])
            ]
        x = np.stack([at.row_addresses(node, shape[-1]) for node in windows]).reshape(shape)
    return Unknown(x)


def update_rows(graph: Graph, x: Addresses, update: Addresses, start: Value) -> Unknown:
    """Along the last axis, which can happen in place."""
    size, count, index = x.shape[-1], update.shape[-1], index_place(graph, start)
    pairs = zip(at.row_places(graph, x), at.row_places(graph, update), strict=True)
    nodes = [graph.call(size, "update", row, new, index, size, count) for row, new in pairs]
    return Unknown(np.reshape([at.row_addresses(node, size) for node in nodes], x.shape))
