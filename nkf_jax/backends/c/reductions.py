"""Sums, products and extremes over axes."""

import functools
from collections.abc import Sequence

import numpy as np

from nkf_jax.backends.c import addresses as at
from nkf_jax.backends.c import elementwise
from nkf_jax.backends.c.addresses import Addresses, Unknown
from nkf_jax.backends.c.ir import WIDEST, Graph, Place
from nkf_jax.backends.c.operations import Op

REDUCTIONS = {
    "reduce_sum": "add", "reduce_prod": "mul", "reduce_max": "max", "reduce_min": "min",
    "reduce_or": "or", "reduce_and": "and",
}  # fmt: skip
"""The primitive that each repeats."""
_IN_RUNTIME = {Op.ADD: "add", Op.MAX: "max", Op.LARGER: "max", Op.MIN: "min", Op.SMALLER: "min"}


def _by_a_call(graph: Graph, op: Op, rows: Addresses) -> Addresses:
    """A long row that is only being computed is summed on the way, and never stored."""
    count, size = rows.shape
    places = at.row_places(graph, rows)
    computed = all(x.node.is_lane and (x.offset, x.node.size) == (0, size) for x in places)
    if summed := computed and op is Op.ADD and size > 4 * WIDEST:
        places = tuple(Place(graph.add(Op.RUNNING_SUM, (x.node,), size), 0) for x in places)
    node = graph.call(
        count, f"reduce_{_IN_RUNTIME[op]}", places, count, "LANES" if summed else size
    )
    return at.start_of(node) + np.arange(count)


def _by_halves(graph: Graph, op: Op, rows: Addresses) -> Addresses:
    while half := rows.shape[1] // 2:
        pairs = Unknown(rows[:, :half]), Unknown(rows[:, half : 2 * half])
        rows = np.hstack([elementwise.apply(graph, op, *pairs).addresses, rows[:, 2 * half :]])
    return rows


def reduce(graph: Graph, op: Op, x: Addresses, axes: Sequence[int]) -> Unknown:
    """Over leading axes this is arithmetic on rows. Only a row's own sum needs a call."""
    shape = [size for axis, size in enumerate(x.shape) if axis not in axes]
    last = max((axis for axis, size in enumerate(x.shape) if size > 1), default=-1)
    leading = [axis for axis in axes if axis != last]
    terms = np.moveaxis(x, leading, range(len(leading)))
    terms = terms.reshape(-1, *terms.shape[len(leading) :])
    combine = functools.partial(elementwise.apply, graph, op)
    result = np.asarray(functools.reduce(combine, map(Unknown, terms)).addresses)
    if last in axes:
        along_rows = _by_a_call if op in _IN_RUNTIME else _by_halves
        result = along_rows(graph, op, result.reshape(-1, x.shape[last]))
    return Unknown(result.reshape(shape))
