"""Arithmetic, conversions and choices, row by row."""

import functools

import numpy as np

from nkf_jax.backends.c import addresses as at
from nkf_jax.backends.c.addresses import Unknown, Value
from nkf_jax.backends.c.ir import Graph
from nkf_jax.backends.c.operations import Op

_FEWEST_TOGETHER = 4
"""One tanh is a long chain of steps. In a loop of their own, several overlap."""


def apply(graph: Graph, op: Op, *operands: Value) -> Unknown:
    rows, shape = at.rows_of(graph, *(at.addresses_of(graph, x) for x in operands))
    size = at.row_length(shape)
    if op is Op.TANH and min(size, len(rows)) >= _FEWEST_TOGETHER:
        nodes = graph.picks(graph.add(Op.TANH_ROWS, (*(x for (x,) in rows),), size), len(rows))
    else:
        nodes = [graph.lane(op, size, *inputs) for inputs in rows]
    return Unknown(at.from_rows(nodes, shape))


def convert(graph: Graph, x: Unknown, old: str, new: str) -> Unknown:
    """Between the dtype kinds "f", "i" and "b"."""
    if old == new:
        return x
    if old == "i":
        x = apply(graph, Op.TO_FLOAT, x)
    if new == "b":
        return apply(graph, Op.NE, x, np.zeros((), np.float32))
    return apply(graph, Op.TO_INT, x) if new == "i" else x


def select(graph: Graph, kind: str, which: Value, *cases: Value) -> Unknown:
    """`kind` is that of `which`. A number out of range gives the nearest case."""
    number = convert(graph, which, kind, "f") if isinstance(which, Unknown) else which.astype("f4")
    result, *later = (at.addresses_of(graph, case) for case in cases)
    choose = functools.partial(at.by_rows, graph, graph.select)
    for passed, case in enumerate(later):
        test = number if kind == "b" else apply(graph, Op.LT, np.asarray(float(passed)), number)
        result = choose(at.addresses_of(graph, test), result, case)
    return Unknown(result)
