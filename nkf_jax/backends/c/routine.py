"""From `step(fixed, state, inputs) -> (state, outputs)` to a C function on one block of floats."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from nkf_jax.backends.c import addresses as at
from nkf_jax.backends.c.addresses import Addresses, Unknown
from nkf_jax.backends.c.lowering import lower, row_length
from nkf_jax.backends.c.nodes import WIDEST, Graph, Node, padded
from nkf_jax.backends.c.schedule import schedule
from nkf_jax.backends.c.source import Tables, routine_source


class Slot(NamedTuple):
    """Where one array lies. Its rows are `stride` apart."""

    offset: int
    rows: int
    length: int
    stride: int


class Routine(NamedTuple):
    """The state is updated in place. Slots are listed in the order of their tree's leaves."""

    source: str
    size: int
    """Floats of memory, scratch space included."""
    fixed: list[Slot]
    state: list[Slot]
    inputs: list[Slot]
    outputs: list[Slot]


def _slots(trees: tuple[Any, ...]) -> tuple[list[list[Slot]], int]:
    groups, offset = [], 0
    for tree in trees:
        group = []
        for leaf in jax.tree.leaves(tree):
            length = row_length(leaf.shape)
            group.append(Slot(offset, math.prod(leaf.shape) // length, length, padded(length)))
            offset += group[-1].rows * padded(length)
        groups.append(group)
    return groups, offset


def _row_slots(graph: Graph, slot: Slot) -> list[Node]:
    return [graph.add("slot", (), slot.length, slot.offset + row * slot.stride) for row in range(slot.rows)]


def _addresses(graph: Graph, slot: Slot, whole: bool) -> Addresses:
    """Rows that change are nodes of their own, so each can be overwritten once it has been read."""
    if whole:
        node = graph.add("slot", (), slot.rows * slot.stride, slot.offset)
        starts = at.start_of(node) + slot.stride * np.arange(slot.rows)
    else:
        starts = np.array([at.start_of(node) for node in _row_slots(graph, slot)], np.int64)
    return starts[:, None] + np.arange(slot.length)


def _result(graph: Graph, row: Addresses, slot: Node) -> Node:
    """A node that computes the row, or the slot itself if it holds the row already."""
    node = at.row_node(graph, row)
    if node.op in ("load", "splat") and node.detail == 0 and (node.op == "load" or len(row) == 1):
        source = node.inputs[0]
        if source is slot or (source.op == "call" and source.size == len(row)):
            return source
    # The slot's number keeps copies of one row apart.
    return node if node.is_lane and not node.only_chooses else graph.add("copy", (node,), len(row), slot.number)


def generate(
    name: str, step: Callable[..., tuple[Any, Any]], fixed: Any, state: Any, inputs: Any, tables: Tables
) -> Routine:
    """Only the shapes of the arguments matter. What `step` closes over becomes constants."""
    jaxpr, (_, outputs) = jax.make_jaxpr(step, return_shape=True)(fixed, state, inputs)
    groups, reserved = _slots((fixed, state, inputs, outputs))
    graph = Graph()
    slots = [(slot, number == 0) for number, group in enumerate(groups[:3]) for slot in group]
    arguments = [
        Unknown(_addresses(graph, *slot).reshape(leaf.shape))
        for slot, leaf in zip(slots, jax.tree.leaves((fixed, state, inputs)), strict=True)
    ]
    results = []
    for slot, value in zip(groups[1] + groups[3], lower(graph, jaxpr, arguments), strict=True):
        rows = at.addresses_of(graph, value).reshape(slot.rows, slot.length)
        for row, target in zip(rows, _row_slots(graph, slot), strict=True):
            if (node := _result(graph, row, target)) is not target:
                results.append((node, target))
    plan = schedule(results, reserved)
    # A vector that starts within the last row may end beyond it.
    return Routine(routine_source(name, plan, tables), plan.size + WIDEST, *groups)
