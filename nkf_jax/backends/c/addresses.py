"""Arrays as the generator holds them: for every element, the node and the offset where it is."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from nkf_jax.backends.c.ir import WIDEST, Graph, Node, Place, offsets_read
from nkf_jax.backends.c.operations import VIEWS, Op

_SHIFT = 32
_OFFSET = (1 << _SHIFT) - 1

Addresses = Int[np.ndarray, "..."]


class Unknown(NamedTuple):
    """An array that is computed at run time. One that is known already stays a NumPy array."""

    addresses: Addresses

    @property
    def shape(self) -> tuple[int, ...]:
        return self.addresses.shape


Value = Unknown | np.ndarray


def start_of(node: Node) -> int:
    return node.number << _SHIFT


def node_numbers(addresses: Addresses) -> Addresses:
    return addresses >> _SHIFT


def place_of(graph: Graph, address: int) -> Place:
    return Place(graph.nodes[address >> _SHIFT], int(address & _OFFSET))


def row_length(shape: Sequence[int]) -> int:
    return next((size for size in reversed(shape) if size > 1), 1)


def addresses_of(graph: Graph, value: Value) -> Addresses:
    if isinstance(value, Unknown):
        return value.addresses
    if not value.size:
        return np.zeros(value.shape, np.int64)
    # A broadcast array is stored once.
    core = value[tuple(slice(None if stride else 1) for stride in value.strides)]
    if (core == core.flat[0]).all():
        core = core.ravel()[0]
    if value.dtype.kind == "i":
        halves = (addresses_of(graph, np.asarray(x, np.float32)) for x in divmod(core, 1 << 16))
        addresses = by_rows(graph, functools.partial(graph.lane, Op.INT_OF_HALVES), *halves)
    elif core.ndim:
        addresses = start_of(graph.table(core)) + np.arange(core.size).reshape(core.shape)
    else:
        addresses = np.asarray(start_of(graph.literal(core)))
    return np.broadcast_to(addresses, value.shape)


def rows_of(graph: Graph, *operands: Addresses) -> tuple[list[list[Node]], tuple[int, ...]]:
    """For each row of the operands' common shape, a node of each operand. And that shape."""
    arrays = np.broadcast_arrays(*operands)
    rows = zip(*(x.reshape(-1, row_length(x.shape)) for x in arrays), strict=True)
    return [[row_node(graph, row) for row in each] for each in rows], arrays[0].shape


def from_rows(nodes: Sequence[Node], shape: tuple[int, ...]) -> Addresses:
    return np.array([row_addresses(x, row_length(shape)) for x in nodes], np.int64).reshape(shape)


def by_rows(graph: Graph, make: Callable[..., Node], *operands: Addresses) -> Addresses:
    """Calls `make(size, *nodes)` for each row."""
    rows, shape = rows_of(graph, *operands)
    return from_rows([make(row_length(shape), *nodes) for nodes in rows], shape)


def row_addresses(node: Node, size: int) -> Int[np.ndarray, " size"]:
    if node.op in VIEWS:
        return start_of(node.inputs[0]) + np.resize(offsets_read(node), size)
    return start_of(node) + np.arange(size) * (node.op is not Op.LITERAL)


def step_of(rows: Addresses) -> int | None:
    """The one distance between neighbours along the last axis, if each row is within a node."""
    steps = np.diff(rows)
    step = int(steps.flat[0]) if steps.size else 1
    return step if abs(step) < _OFFSET // 2 and (steps == step).all() else None


def _runs(row: Int[np.ndarray, " size"]) -> Iterator[tuple[int, int, int]]:
    """The first address, the step and the count of each evenly spaced stretch."""
    steps = np.diff(row)
    changes = np.r_[np.flatnonzero(np.diff(steps)) + 1, len(steps)]
    at = 0
    while at < len(row):
        if at == len(steps) or abs(steps[at]) > _OFFSET // 2:
            step, count = 1, 1
        else:
            last = int(changes[np.searchsorted(changes, at, "right")])
            step, count = int(steps[at]), last - at + 1
        yield int(row[at]), step, count
        at += count


def gathered(graph: Graph, row: Int[np.ndarray, " size"]) -> Node:
    runs = [x for first, step, count in _runs(row) for x in (place_of(graph, first), step, count)]
    return graph.call(len(row), "gather", tuple(runs), len(runs) // 3)


def known_values(graph: Graph, addresses: Addresses) -> np.ndarray | None:
    node = place_of(graph, addresses.flat[0]).node
    if not node.is_constant or (node_numbers(addresses) != node.number).any():
        return None
    return np.atleast_1d(node.detail)[addresses & _OFFSET]


def row_node(graph: Graph, row: Int[np.ndarray, " size"]) -> Node:
    """What a loop over vectors reads for this row."""
    if (values := known_values(graph, row)) is not None:
        if (values == values[0]).all():
            return graph.literal(values[0])
        return graph.add(Op.LOAD, (graph.table(values),), len(row), 0)
    (node, offset), step = place_of(graph, row[0]), step_of(row)
    if step == 1 and node.is_lane and offset == 0 and node.size == len(row):
        return node
    if step == 0 or len(row) == 1:
        return graph.add(Op.SPLAT, (node,), len(row), offset)
    is_in_blocks = len(row) % WIDEST == 0 and step_of(row.reshape(-1, WIDEST)) == 1
    if step != 1 and is_in_blocks and (node_numbers(row) == node.number).all():
        return graph.add(Op.BLOCKS, (node,), len(row), tuple((row[::WIDEST] & _OFFSET).tolist()))
    if step != 1:
        node, offset = gathered(graph, row), 0
    return graph.add(Op.LOAD, (node,), len(row), offset)


def row_places(graph: Graph, rows: Addresses) -> tuple[Place, ...]:
    """Where each row lies in memory, in one piece."""
    return tuple(
        place_of(graph, row[0]) if step_of(row) == 1 else Place(gathered(graph, row), 0)
        for row in rows.reshape(-1, rows.shape[-1])
    )
