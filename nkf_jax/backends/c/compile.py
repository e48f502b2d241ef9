"""From `step(fixed, state, inputs) -> (state, outputs)` to a C function on blocks of floats."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from nkf_jax.backends.c import addresses as at
from nkf_jax.backends.c import control
from nkf_jax.backends.c.addresses import Addresses, Unknown, Value
from nkf_jax.backends.c.constants import Tables
from nkf_jax.backends.c.folding import fold_layers
from nkf_jax.backends.c.ir import WIDEST, Graph, Node, spaced
from nkf_jax.backends.c.lowering import DTYPES, lower
from nkf_jax.backends.c.operations import Op
from nkf_jax.backends.c.schedule import schedule
from nkf_jax.backends.c.slots import Routine, Slot
from nkf_jax.backends.c.source import routine_source
from nkf_jax.backends.c.verify import verify_graph, verify_schedule
from nkf_jax.errors import UnsupportedError


def compile_jaxpr(
    name: str, jaxpr: ClosedJaxpr, counts: tuple[int, int], tables: Tables
) -> Routine:
    """All the passes. `counts` are of the fixed arguments and of the state, which inputs follow."""
    (fixed, state, inputs, outputs), reserved = _lay_out(jaxpr, *counts)
    graph, bodies = Graph(), list[str]()

    def compile_body(body: ClosedJaxpr, body_counts: tuple[int, int]) -> tuple[str, Routine]:
        body_name = f"{name}_body_{len(bodies)}"
        routine = compile_jaxpr(body_name, body, body_counts, tables)
        bodies.append(routine.source)
        return body_name, routine

    def lower_here(body: ClosedJaxpr, operands: Sequence[Value]) -> list[Value]:
        rules = {
            "scan": functools.partial(control.loop, graph, compile_body),
            "cond": functools.partial(control.branch, graph, lower_here),
        }
        return lower(graph, body, operands, rules)

    values = lower_here(jaxpr, _arguments(graph, jaxpr, fixed, state + inputs))
    results = _results(graph, values, state + outputs)
    verify_graph([node for node, _ in results])

    fold_layers(graph, [node for node, _ in results])
    verify_graph([node for node, _ in results])

    plan = schedule(results, reserved)
    verify_schedule(plan)

    source = "\n".join([*bodies, routine_source(name, plan, tables)])
    # A vector that starts within the last row may end beyond it.
    return Routine(source, reserved + WIDEST, plan.scratch + WIDEST, fixed, state, inputs, outputs)


def compile_step(
    name: str,
    step: Callable[..., tuple[Any, Any]],
    fixed: Any,
    state: Any,
    inputs: Any,
    tables: Tables,
) -> Routine:
    """Only the shapes of the arguments matter. What `step` closes over becomes constants.

    The step must have no complex numbers: see `simplify.complex_numbers`.
    """
    counts = len(jax.tree.leaves(fixed)), len(jax.tree.leaves(state))
    return compile_jaxpr(name, jax.make_jaxpr(step)(fixed, state, inputs), counts, tables)


def _lay_out(jaxpr: ClosedJaxpr, fixed: int, state: int) -> tuple[list[list[Slot]], int]:
    """The slots of the fixed arguments, the state, the inputs and the outputs, and their end."""
    given: list[Any] = jaxpr.in_avals
    kinds = given[:fixed], given[fixed : fixed + state], given[fixed + state :]
    groups, offset = [], 0
    for arrays in (*kinds, jaxpr.out_avals[state:]):
        group = []
        for array in arrays:
            if array.dtype not in DTYPES:
                raise UnsupportedError(f"of storing {array.dtype}")
            length = at.row_length(array.shape)
            group.append(Slot(offset, array.size // length, length, spaced(length)))
            offset = group[-1].end
        groups.append(group)
    return groups, offset


def _row_slots(graph: Graph, slot: Slot) -> list[Node]:
    return [
        graph.add(Op.SLOT, (), slot.length, slot.offset + row * slot.stride)
        for row in range(slot.rows)
    ]


def _arguments(
    graph: Graph, jaxpr: ClosedJaxpr, fixed: list[Slot], changing: list[Slot]
) -> list[Value]:
    """Rows that change are nodes of their own, so each can be overwritten once it has been read."""
    starts = []
    for slot in fixed:
        whole = graph.add(Op.SLOT, (), slot.rows * slot.stride, slot.offset)
        starts.append(at.start_of(whole) + slot.stride * np.arange(slot.rows))
    for slot in changing:
        starts.append(np.array([at.start_of(row) for row in _row_slots(graph, slot)], np.int64))
    arrays: list[Any] = jaxpr.in_avals
    return [
        Unknown((first[:, None] + np.arange(slot.length)).reshape(array.shape))
        for first, slot, array in zip(starts, fixed + changing, arrays, strict=True)
    ]


def _changed_under(graph: Graph, node: Node, slot: Node) -> Node | None:
    """The guard of the branch that changes the slot, if this is such a branch's result."""
    if node.op is not Op.IF_NE or node.guard or not node.tests_a_flag:
        return None
    flag, zero, _, old = node.inputs
    is_old = old.op is Op.LOAD and (old.inputs[0], old.detail) == (slot, 0)
    is_guard = flag.op is Op.SPLAT and flag.inputs[0] in graph.guards
    return flag.inputs[0] if is_old and is_guard and zero is graph.literal(0) else None


def _result(graph: Graph, row: Addresses, slot: Node, guard: Node | None = None) -> Node:
    """A node that computes the row, or the slot itself if it holds the row already.

    Where the node has a guard, the slot stays as it is unless that holds.
    """
    node = at.row_node(graph, row)
    if not guard and (changes := _changed_under(graph, node, slot)):
        with graph.under(changes):
            return _result(graph, at.row_addresses(node.inputs[2], len(row)), slot, changes)
    is_whole = node.op is Op.LOAD or (node.op is Op.SPLAT and len(row) == 1)
    if is_whole and node.detail == 0:
        source = node.inputs[0]
        is_call = source.op is Op.CALL and source.size == len(row)
        if source is slot or (is_call and source.guard is guard):
            return source
    if node.is_lane and not node.only_chooses and node.guard is guard:
        return node
    # The slot's number keeps copies of one row apart.
    return graph.add(Op.COPY, (node,), len(row), slot.number)


def _results(graph: Graph, values: Sequence[Value], slots: list[Slot]) -> list[tuple[Node, Node]]:
    """Each row that changes, with the slot that it must end in."""
    results = []
    for slot, value in zip(slots, values, strict=True):
        rows = at.addresses_of(graph, value).reshape(slot.rows, slot.length)
        for row, target in zip(rows, _row_slots(graph, slot), strict=True):
            if (node := _result(graph, row, target)) is not target:
                results.append((node, target))
    return results
