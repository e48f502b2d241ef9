"""From `step(fixed, state, inputs) -> (state, outputs)` to a C function on one block of floats."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from nkf_jax.backends.c import addresses as at
from nkf_jax.backends.c import control
from nkf_jax.backends.c.addresses import Addresses, Unknown
from nkf_jax.backends.c.folding import fold_layers
from nkf_jax.backends.c.lowering import lower, row_length
from nkf_jax.backends.c.nodes import WIDEST, Graph, Node, spaced
from nkf_jax.backends.c.schedule import schedule
from nkf_jax.backends.c.slots import Routine, Slot
from nkf_jax.backends.c.source import routine_source
from nkf_jax.backends.c.tables import Tables


def _slots(trees: tuple[Any, ...]) -> tuple[list[list[Slot]], int]:
    groups, offset = [], 0
    for tree in trees:
        group = []
        for leaf in jax.tree.leaves(tree):
            length = row_length(leaf.shape)
            group.append(Slot(offset, math.prod(leaf.shape) // length, length, spaced(length)))
            offset = group[-1].end
        groups.append(group)
    return groups, offset


def _row_slots(graph: Graph, slot: Slot) -> list[Node]:
    return [
        graph.add("slot", (), slot.length, slot.offset + row * slot.stride)
        for row in range(slot.rows)
    ]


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
    return (
        node
        if node.is_lane and not node.only_chooses
        else graph.add("copy", (node,), len(row), slot.number)
    )


def _planned(name: str, jaxpr: ClosedJaxpr, counts: tuple[int, int], tables: Tables) -> Routine:
    """`counts` are those of the fixed arguments and of the state, which the inputs follow."""
    fixed, state = counts
    arrays: list[Any] = jaxpr.in_avals
    outputs = jaxpr.out_avals[state:]
    groups, reserved = _slots(
        (arrays[:fixed], arrays[fixed : fixed + state], arrays[fixed + state :], outputs)
    )
    graph = Graph()
    bodies: list[str] = []
    slots = [(slot, number == 0) for number, group in enumerate(groups[:3]) for slot in group]
    arguments = [
        Unknown(_addresses(graph, *slot).reshape(array.shape))
        for slot, array in zip(slots, arrays, strict=True)
    ]

    def plan_body(body: ClosedJaxpr, body_counts: tuple[int, int]) -> tuple[str, Routine]:
        body_name = f"{name}_body_{len(bodies)}"
        routine = _planned(body_name, body, body_counts, tables)
        bodies.append(routine.source)
        return body_name, routine

    rules = {op: functools.partial(rule, graph, plan_body) for op, rule in control.RULES.items()}
    results = []
    for slot, value in zip(
        groups[1] + groups[3], lower(graph, jaxpr, arguments, rules), strict=True
    ):
        rows = at.addresses_of(graph, value).reshape(slot.rows, slot.length)
        for row, target in zip(rows, _row_slots(graph, slot), strict=True):
            if (node := _result(graph, row, target)) is not target:
                results.append((node, target))
    fold_layers(graph, [node for node, _ in results])
    plan = schedule(results, reserved)
    # A vector that starts within the last row may end beyond it.
    return Routine(
        "\n".join([*bodies, routine_source(name, plan, tables)]), plan.size + WIDEST, *groups
    )


def generate(
    name: str,
    step: Callable[..., tuple[Any, Any]],
    fixed: Any,
    state: Any,
    inputs: Any,
    tables: Tables,
) -> Routine:
    """Only the shapes of the arguments matter. What `step` closes over becomes constants."""
    counts = len(jax.tree.leaves(fixed)), len(jax.tree.leaves(state))
    return _planned(name, jax.make_jaxpr(step)(fixed, state, inputs), counts, tables)
