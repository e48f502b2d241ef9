"""`scan`, as a call whose body is a routine that works in the call's result; and `cond`."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from nkf_jax.backends.c import addresses as at
from nkf_jax.backends.c import elementwise
from nkf_jax.backends.c.addresses import Addresses, Unknown, Value
from nkf_jax.backends.c.ir import Graph, Node, Place
from nkf_jax.backends.c.operations import Op
from nkf_jax.backends.c.slots import Routine, Slot
from nkf_jax.backends.tracing import scan_counts
from nkf_jax.errors import UnsupportedError

Plan = Callable[[ClosedJaxpr, tuple[int, int]], tuple[str, Routine]]
"""From a body, and its counts of fixed arguments and of state, to its name and its routine."""
Lower = Callable[[ClosedJaxpr, Sequence[Value]], list[Value]]


def _offsets(slot: Slot) -> Addresses:
    return slot.offset + slot.stride * np.arange(slot.rows)[:, None] + np.arange(slot.length)


def _copies(graph: Graph, slots: list[Slot], values: Sequence[Addresses]) -> list[int | Place]:
    return [
        item
        for slot, value in zip(slots, values, strict=True)
        for place, row in zip(
            at.row_places(graph, value.reshape(slot.rows, slot.length)), _offsets(slot), strict=True
        )
        for item in (place, int(row[0]), slot.length)
    ]


def _results(equation: JaxprEqn, node: Node, offsets: Sequence[Addresses]) -> list[Value]:
    avals: list[Any] = [variable.aval for variable in equation.outvars]
    return [
        Unknown(at.start_of(node) + x.reshape(aval.shape))
        for x, aval in zip(offsets, avals, strict=True)
    ]


def loop(graph: Graph, plan: Plan, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    """The outputs of every turn follow the body's memory."""
    params, arrays = equation.params, [at.addresses_of(graph, x) for x in operands]
    if not params["length"]:
        raise UnsupportedError("scan of length 0")
    name, body = plan(params["jaxpr"], scan_counts(equation))
    turns, given = params["length"], body.fixed + body.state
    order = np.arange(turns)[:: -1 if params["reverse"] else 1]
    first = _copies(graph, given, arrays[: len(given)])
    each = [
        item
        for turn in order
        for item in _copies(graph, body.inputs, [x[turn] for x in arrays[len(given) :]])
    ]
    start, size = (
        (body.outputs[0].offset, body.outputs[-1].end - body.outputs[0].offset)
        if body.outputs
        else (0, 0)
    )
    node = graph.call(
        body.size + turns * size, "loop", name, tuple(first), len(first) // 3, tuple(each),
        len(each) // 3 // turns, turns, start, size, body.slots, body.size,
    )  # fmt: skip
    kept = body.size - start + size * np.argsort(order)[:, None, None]
    offsets = [*map(_offsets, body.state), *(kept + _offsets(slot) for slot in body.outputs)]
    return _results(equation, node, offsets)


def _guard(graph: Graph, taken: Node) -> Node:
    """A flag that is always computed, and is 0 wherever the guard around it is."""
    with graph.under(None) as outer:
        return graph.select(1, outer, graph.literal(0), taken) if outer else taken


def branch(graph: Graph, lower: Lower, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    """Each branch joins the graph under a guard of its own, so that no operand is copied."""
    (index, *rest), bodies = operands, equation.params["branches"]
    if not isinstance(index, Unknown):
        return lower(bodies[int(index)], rest)
    number = at.row_node(graph, elementwise.convert(graph, index, "i", "f").addresses.ravel())
    guards = [
        _guard(graph, graph.lane(Op.EQ, 1, number, graph.literal(n))) for n in range(len(bodies))
    ]
    given, results = [x.addresses for x in rest if isinstance(x, Unknown)], []
    for guard, body in zip(guards, bodies, strict=True):
        with graph.under(guard):
            results.append([at.addresses_of(graph, x) for x in lower(body, rest)])

    def joined(cases: Sequence[Addresses]) -> Unknown:
        # What a branch only hands on comes first: `compile` then leaves such state where it is.
        order = sorted(
            range(len(cases)), key=lambda n: not any(np.array_equal(cases[n], x) for x in given)
        )
        result = cases[order[0]]
        for n in order[1:]:
            flag = np.asarray(at.start_of(guards[n]))
            result = at.by_rows(graph, graph.select, flag, result, cases[n])
        return Unknown(result)

    return [joined(cases) for cases in zip(*results, strict=True)]
