"""Chooses how each matrix product is computed, by how its operands lie in memory.

Zeros in a constant matrix may be skipped, and then do not spread a NaN or an infinity.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from nkf_jax.backends.c import addresses as at
from nkf_jax.backends.c.addresses import Addresses
from nkf_jax.backends.c.ir import WIDEST, Graph, Matrix, Node, Place, padded
from nkf_jax.backends.c.operations import Op

Left = Int[np.ndarray, "rows depth"]
Right = Int[np.ndarray, "depth columns"]
Product = Int[np.ndarray, "rows columns"]

_DEEPEST_MATVEC = 256
_MOST_WRITTEN_OUT = 48
"""Constant weights. So few are not worth stopping a loop for."""
_DOTS_TILE = 4


def _written_out(graph: Graph, weights: Float[np.ndarray, "rows depth"], right: Right) -> Product:
    size, vector = right.shape[1], [at.row_node(graph, row) for row in right]
    zero = graph.literal(0)

    def dot(row: Float[np.ndarray, " depth"]) -> Node:
        pairs = zip(vector, row, strict=True)
        terms = (graph.lane(Op.MUL, size, x, graph.literal(w)) for x, w in pairs if w)
        return functools.reduce(functools.partial(graph.lane, Op.ADD, size), terms, zero)

    return np.stack([at.row_addresses(dot(row), size) for row in weights])


def _in_loop(graph: Graph, left: Left, right: Right) -> Product | None:
    """A layer's weights times each bin's vector, within the loop that computes that vector."""
    (rows, depth), size = left.shape, right.shape[1]
    whole_rows = (
        at.step_of(row) == 1 and at.place_of(graph, row[0]).node.size == size for row in right
    )
    if depth > _DEEPEST_MATVEC or size < 2 or not any(whole_rows):
        return None
    values = at.known_values(graph, left)
    if values is not None and values.size <= _MOST_WRITTEN_OUT:
        return _written_out(graph, values, right)
    if values is not None:
        weights, matrix = graph.table(values.T), Matrix(0, rows, 1, rows)
    else:
        weights, offset = at.place_of(graph, left[0, 0])
        row_stride, column_stride = at.step_of(left.T), at.step_of(left)
        if row_stride is None or column_stride is None or weights.op is not Op.SLOT:
            return None
        matrix = Matrix(offset, rows, row_stride, column_stride)
    vector = [at.row_node(graph, row) for row in right]
    product = graph.add(Op.MATVEC, (weights, *vector), size, matrix)
    return np.stack([at.row_addresses(node, size) for node in graph.picks(product, rows)])


def _laid_out(graph: Graph, matrix: Addresses) -> tuple[Place, ...]:
    values = at.known_values(graph, matrix)
    if values is None:
        return at.row_places(graph, matrix)
    width = padded(values.shape[1])
    table = graph.table(np.pad(values, ((0, 0), (0, width - values.shape[1]))))
    return tuple(Place(table, row * width) for row in range(len(values)))


def _depths_used(graph: Graph, right: Right, columns: int) -> tuple[int, ...]:
    """For each so many columns, the rows that are not all zero. Bands are mostly zeros."""
    values, ranges = at.known_values(graph, right), []
    for start in range(0, right.shape[1], columns):
        used = np.arange(len(right))
        if values is not None:
            used = np.flatnonzero(values[:, start : start + columns].any(axis=1))
        ranges += [int(used[0]), int(used[-1]) + 1] if len(used) else [0, 0]
    return tuple(ranges)


def _result(graph: Graph, rows: int, columns: int, function: str, *arguments: Any) -> Product:
    node = graph.call(rows * padded(columns), function, rows, columns, *arguments)
    return at.start_of(node) + padded(columns) * np.arange(rows)[:, None] + np.arange(columns)


def _by_rows(graph: Graph, left: Left, right: Right) -> Product:
    """Each row of the result is a weighted sum of `right`'s rows."""
    # Element (r, k) is at rows[r] + columns[k], so a transposed `left` needs no copy.
    rows: Sequence[int | Place]
    columns: Sequence[int | Place]
    function = "product"
    along, down = at.step_of(left), at.step_of(left.T)
    if along is not None and _in_memory(graph, left):
        rows = [at.place_of(graph, address) for address in left[:, 0]]
        columns = [along * k for k in range(left.shape[1])]
    elif down is not None and _in_memory(graph, left):
        rows = [down * r for r in range(len(left))]
        columns = [at.place_of(graph, address) for address in left[0]]
        function = "transposed_product"
    else:
        rows, columns = _laid_out(graph, left), range(left.shape[1])
    operands = (
        tuple(rows),
        tuple(columns),
        _laid_out(graph, right),
        _depths_used(graph, right, WIDEST),
    )
    return _result(graph, len(left), right.shape[1], function, *operands)


def _in_memory(graph: Graph, addresses: Addresses) -> bool:
    numbers = np.unique(at.node_numbers(addresses))
    return all(not graph.nodes[number].is_constant for number in numbers)


def _product(graph: Graph, left: Left, right: Right) -> Product:
    def lanes_filled(matrix: Addresses) -> int:
        ready = at.known_values(graph, matrix) is not None or all(
            at.step_of(row) in (0, 1) for row in matrix
        )
        return matrix.shape[1] * ready

    if (result := _in_loop(graph, left, right)) is not None:
        return result
    if _in_memory(graph, right) and (result := _in_loop(graph, right.T, left.T)) is not None:
        return result.T
    as_is, transposed = lanes_filled(right), lanes_filled(left.T)
    few_long_columns = right.shape[1] < WIDEST < len(right) / 2 and transposed < WIDEST
    if few_long_columns or (max(as_is, transposed) < 2 and left.shape[1] > 1):
        depths = _depths_used(graph, right, _DOTS_TILE)
        operands = _laid_out(graph, left), _laid_out(graph, right.T), depths
        return _result(graph, len(left), right.shape[1], "dots", *operands)
    if min(as_is, WIDEST) >= min(transposed, WIDEST):
        return _by_rows(graph, left, right)
    return _by_rows(graph, right.T, left.T).T


def dot_general(
    graph: Graph, left: Addresses, right: Addresses, dimension_numbers: Any
) -> Addresses:
    (left_summed, right_summed), (left_batch, right_batch) = dimension_numbers

    def matrices(x: Addresses, batch: Any, summed: Any) -> tuple[Addresses, list[int]]:
        free = [axis for axis in range(x.ndim) if axis not in (*batch, *summed)]
        sizes = [math.prod(x.shape[axis] for axis in axes) for axes in (batch, free, summed)]
        return x.transpose(*batch, *free, *summed).reshape(sizes), [x.shape[axis] for axis in free]

    lefts, rows = matrices(left, left_batch, left_summed)
    rights, columns = matrices(right, right_batch, right_summed)
    shape = [*(left.shape[axis] for axis in left_batch), *rows, *columns]
    if 0 in shape:
        return np.zeros(shape, np.int64)
    if not left.size:
        lefts, rights = (
            at.addresses_of(graph, np.zeros((*x.shape[:2], 1))) for x in (lefts, rights)
        )
    products = [_product(graph, a, b.T) for a, b in zip(lefts, rights, strict=True)]
    return np.stack(products).reshape(shape)
