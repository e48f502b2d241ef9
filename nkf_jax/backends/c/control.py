"""`scan` and `cond`, as calls. Their bodies are routines, which work in the call's result."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from nkf_jax.backends.c import addresses as at
from nkf_jax.backends.c.addresses import Addresses, Unknown, Value
from nkf_jax.backends.c.indexing import index_place
from nkf_jax.backends.c.ir import Graph, Node, Place
from nkf_jax.backends.c.slots import Routine, Slot
from nkf_jax.backends.errors import UnsupportedError
from nkf_jax.backends.tracing import scan_counts, with_inputs_known

Plan = Callable[[ClosedJaxpr, tuple[int, int]], tuple[str, Routine]]
"""From a body, and its counts of fixed arguments and of state, to its name and its routine."""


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
        len(each) // 3 // turns, turns, start, size, body.size,
    )  # fmt: skip
    kept = body.size - start + size * np.argsort(order)[:, None, None]
    offsets = [*map(_offsets, body.state), *(kept + _offsets(slot) for slot in body.outputs)]
    return _results(equation, node, offsets)


def branch(graph: Graph, plan: Plan, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    """All branches have the same arguments and results, and so the same slots."""
    index, *rest = operands
    # JAX passes a branch's constants as operands, which would have to be copied.
    known = [None if isinstance(x, Unknown) else x for x in rest]
    branches = (with_inputs_known(body, known) for body in equation.params["branches"])
    names, bodies = zip(*(plan(body, (0, 0)) for body in branches), strict=True)
    copies = _copies(graph, bodies[0].inputs, [x.addresses for x in rest if isinstance(x, Unknown)])
    node = graph.call(
        max(body.size for body in bodies), "branch", f"BODIES({', '.join(names)})",
        index_place(graph, index), len(names) - 1, tuple(copies),
        len(copies) // 3,
    )  # fmt: skip
    return _results(equation, node, [_offsets(slot) for slot in bodies[0].outputs])


RULES = {"scan": loop, "cond": branch}
