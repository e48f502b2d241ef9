"""From a traced function to the generator's graph."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from nkf_jax.backends.c import addresses as at
from nkf_jax.backends.c.addresses import Addresses, Unknown, Value
from nkf_jax.backends.c.errors import UnsupportedError
from nkf_jax.backends.c.nodes import LANE_OPS, WIDEST, Graph, Place
from nkf_jax.backends.c.products import dot_general
from nkf_jax.backends.c.rewrites import REWRITES
from nkf_jax.backends.c.views import VIEWS
from nkf_jax.backends.tracing import Rule, as_in_jax, walk

_REDUCTIONS = {
    "reduce_sum": "add", "reduce_max": "max", "reduce_min": "min", "reduce_or": "max",
    "reduce_and": "min",
}  # fmt: skip
_FEWEST_TOGETHER = 4
"""One tanh is a long chain of steps. In a loop of their own, several overlap."""


def row_length(shape: Sequence[int]) -> int:
    return next((size for size in reversed(shape) if size > 1), 1)


def _elementwise(graph: Graph, op: str, *operands: Value) -> Value:
    if not any(isinstance(x, Unknown) for x in operands):
        with np.errstate(all="ignore"):
            return np.asarray(LANE_OPS[op](*operands))
    arrays = np.broadcast_arrays(*(at.addresses_of(graph, x) for x in operands))
    size = row_length(arrays[0].shape)
    by_row = [
        [at.row_node(graph, row) for row in inputs]
        for inputs in zip(*(x.reshape(-1, size) for x in arrays), strict=True)
    ]
    if op == "tanh" and min(size, len(by_row)) >= _FEWEST_TOGETHER:
        nodes = graph.picks(graph.add("tanh_rows", (*(x for (x,) in by_row),), size), len(by_row))
    else:
        nodes = [graph.lane(op, size, *inputs) for inputs in by_row]
    rows = [at.row_addresses(node, size) for node in nodes]
    return Unknown(np.array(rows, np.int64).reshape(arrays[0].shape))


def _select(graph: Graph, which: Value, *cases: Value) -> Value:
    result = _elementwise(graph, "select", which, *cases[:2])
    for number, case in enumerate(cases[2:], 2):
        chosen = _elementwise(graph, "eq", which, np.asarray(number))
        result = _elementwise(graph, "select", chosen, result, case)
    return result


def _reduce_rows(graph: Graph, op: str, rows: Addresses) -> Addresses:
    """A long row that is only being computed is summed on the way, and never stored."""
    count, size = rows.shape
    places = at.row_places(graph, rows)
    computed = all(x.node.is_lane and (x.offset, x.node.size) == (0, size) for x in places)
    if summed := computed and op == "add" and size > 4 * WIDEST:
        places = tuple(Place(graph.add("running_sum", (x.node,), size), 0) for x in places)
    node = graph.call(count, f"reduce_{op}", places, count, "LANES" if summed else size)
    return at.start_of(node) + np.arange(count)


def _reduce(graph: Graph, op: str, x: Addresses, axes: Sequence[int]) -> Value:
    """Over leading axes this is arithmetic on rows. Only a row's own sum needs a call."""
    shape = [size for axis, size in enumerate(x.shape) if axis not in axes]
    last = max((axis for axis, size in enumerate(x.shape) if size > 1), default=-1)
    leading = [axis for axis in axes if axis != last]
    terms = np.moveaxis(x, leading, range(len(leading)))
    terms = terms.reshape(-1, *terms.shape[len(leading) :])
    total: Value = functools.reduce(functools.partial(_elementwise, graph, op), map(Unknown, terms))  # type: ignore[arg-type]
    result = at.addresses_of(graph, total)
    if last in axes:
        result = _reduce_rows(graph, op, result.reshape(-1, x.shape[last]))
    return Unknown(result.reshape(shape))


def _dynamic_slice(
    graph: Graph, x: Addresses, starts: Sequence[Value], sizes: Sequence[int]
) -> Value:
    """One axis at a time, each from a start that is held within the array."""
    for axis, (start, size) in enumerate(zip(starts, sizes, strict=True)):
        last_start = x.shape[axis] - size
        if not (isinstance(start, Unknown) and last_start):
            first = 0 if isinstance(start, Unknown) else int(np.clip(start, 0, last_start))
            x = x.take(np.arange(first, first + size), axis)
            continue
        index = at.place_of(graph, int(start.addresses))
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


def _updated(graph: Graph, x: Addresses, update: Addresses, start: Addresses) -> Value:
    """Along the last axis."""
    size, count, index = x.shape[-1], update.shape[-1], at.place_of(graph, int(start))
    pairs = zip(at.row_places(graph, x), at.row_places(graph, update), strict=True)
    nodes = [graph.call(size, "update", row, new, index, size, count) for row, new in pairs]
    return Unknown(np.reshape([at.row_addresses(node, size) for node in nodes], x.shape))


def _rewritten(graph: Graph, name: str, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    avals: list[Any] = [variable.aval for variable in equation.invars]
    jaxpr = jax.make_jaxpr(functools.partial(REWRITES[name], **equation.params))(
        *(jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals)
    )
    return lower(graph, jaxpr, operands)


def _converted(graph: Graph, equation: JaxprEqn, x: Value) -> list[Value]:
    aval: Any = equation.invars[0].aval
    old, new = aval.dtype.kind, np.dtype(equation.params["new_dtype"])
    if not isinstance(x, Unknown):
        return [x.astype(new)]
    if new.kind == "b":
        return [_elementwise(graph, "ne", x, np.zeros(()))]
    return _rewritten(graph, "trunc", equation, [x]) if old == "f" and new.kind in "iu" else [x]


def _rule(graph: Graph, equation: JaxprEqn, operands: list[Value]) -> Sequence[Value]:
    name, params = equation.primitive.name, equation.params
    known = not any(isinstance(x, Unknown) for x in operands)
    result: Any = equation.outvars[0].aval
    if name in VIEWS:
        arrays = operands if known else [at.addresses_of(graph, x) for x in operands]
        views = VIEWS[name](*arrays, **params)
        views = [np.asarray(x) for x in (views if equation.primitive.multiple_results else [views])]
        return views if known else [Unknown(x) for x in views]
    if name == "iota":
        return [np.indices(params["shape"], result.dtype)[params["dimension"]]]
    if name == "convert_element_type":
        return _converted(graph, equation, operands[0])
    if name == "div" and result.dtype.kind != "f":
        return _rewritten(graph, "whole_div", equation, operands)
    if name in LANE_OPS:
        return [_elementwise(graph, name, *operands)]
    if name == "select_n":
        return [_select(graph, *operands)]
    if name in REWRITES and not (name in ("and", "or", "not") and result.dtype.kind != "b"):
        return _rewritten(graph, name, equation, operands)
    if known:
        with jax.ensure_compile_time_eval():
            avals: list[Any] = [variable.aval for variable in equation.invars]
            typed = [np.asarray(x, aval.dtype) for x, aval in zip(operands, avals, strict=True)]
            return [np.asarray(x) for x in as_in_jax(equation, typed)]
    first = at.addresses_of(graph, operands[0])
    if name in _REDUCTIONS:
        return [_reduce(graph, _REDUCTIONS[name], first, params["axes"])]
    if name == "dot_general":
        second = at.addresses_of(graph, operands[1])
        if first.ndim == second.ndim == 1 and not result.shape:
            products = at.addresses_of(graph, _elementwise(graph, "mul", *operands))
            return [_reduce(graph, "add", products, [0])]
        return [Unknown(dot_general(graph, first, second, params["dimension_numbers"]))]
    if name == "dynamic_slice":
        return [_dynamic_slice(graph, first, operands[1:], params["slice_sizes"])]
    if name == "dynamic_update_slice" and operands[1].shape[:-1] == first.shape[:-1]:
        update, start = (at.addresses_of(graph, x) for x in (operands[1], operands[-1]))
        return [_updated(graph, first, update, start)]
    if name == "gather" and not isinstance(operands[1], Unknown):
        with jax.ensure_compile_time_eval():
            places = np.arange(first.size, dtype=np.float32).reshape(first.shape)
            chosen = as_in_jax(equation, [places, operands[1].astype(np.int32)])[0]
        return [Unknown(first.ravel()[np.asarray(chosen).astype(int)])]
    raise UnsupportedError(name)


def lower(
    graph: Graph,
    jaxpr: ClosedJaxpr,
    inputs: Sequence[Value],
    control: Mapping[str, Rule] | None = None,
) -> list[Value]:
    """`control` has the rules for operations whose bodies are routines of their own."""

    def rule(equation: JaxprEqn, given: list[Any]) -> Sequence[Value]:
        operands = [x if isinstance(x, Unknown) else np.asarray(x) for x in given]
        if control and equation.primitive.name in control:
            return control[equation.primitive.name](equation, operands)
        return _rule(graph, equation, operands)

    return [
        x if isinstance(x, Unknown) else np.asarray(x)
        for x in walk(jaxpr, inputs, rule, final=True)
    ]
