"""From a traced function on real numbers to the generator's graph."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from nkf_jax.backends.c import addresses as at
from nkf_jax.backends.c import elementwise, indexing
from nkf_jax.backends.c.addresses import Unknown, Value
from nkf_jax.backends.c.ir import Graph
from nkf_jax.backends.c.operations import PRIMITIVES, SIGNATURES, Op
from nkf_jax.backends.c.products import dot_general
from nkf_jax.backends.c.reductions import REDUCTIONS, reduce
from nkf_jax.backends.simplify.rewrites import REWRITES, rewritten
from nkf_jax.backends.simplify.selections import INDEX_OPERANDS, data_operands, selection
from nkf_jax.backends.simplify.views import VIEWS
from nkf_jax.backends.tracing import ELEMENTWISE, Rule, as_in_jax, avals, result_shape, walk
from nkf_jax.errors import UnsupportedError

DTYPES = np.float32, np.int32, np.bool_
"""What a lane can hold."""


def _typed(values: Sequence[Any], types: Sequence[Any]) -> list[Value]:
    """An array with no elements is as good as known."""

    def typed(x: Any, aval: Any) -> Value:
        if 0 in aval.shape:
            return np.zeros(aval.shape, aval.dtype)
        return x if isinstance(x, Unknown) else np.asarray(x).astype(aval.dtype, copy=False)

    return [typed(*pair) for pair in zip(values, types, strict=True)]


def _lane_op(equation: JaxprEqn, name: str) -> Op | None:
    kind = np.dtype(avals(equation.invars)[0].dtype).kind
    return PRIMITIVES.get(kind, {}).get(name)


def _views(equation: JaxprEqn, arrays: Sequence[Any]) -> list[np.ndarray]:
    views = VIEWS[equation.primitive.name](*arrays, **equation.params)
    return [np.asarray(x) for x in (views if equation.primitive.multiple_results else [views])]


def _constant(graph: Graph, equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
    """NumPy is asked first, since JAX compiles each operation that it is given."""
    name, params = equation.primitive.name, equation.params
    if name in VIEWS:
        return _views(equation, operands)
    if name == "iota":
        return [np.indices(params["shape"], params["dtype"])[params["dimension"]]]
    if name == "convert_element_type" and np.dtype(params["new_dtype"]).kind in "fb":
        return [operands[0].real]
    if name == "select_n" and operands[0].dtype == np.bool_ and len(operands) == 3:
        return [np.where(operands[0], operands[2], operands[1])]
    if operands and (op := _lane_op(equation, name)) and (meaning := SIGNATURES[op].meaning):
        with np.errstate(all="ignore"):
            return [meaning(*operands)]
    if name in REWRITES and name in ELEMENTWISE and operands[0].dtype in DTYPES:
        return lower(graph, rewritten(equation), operands)
    with jax.ensure_compile_time_eval():
        return as_in_jax(equation, operands)


def _selected(graph: Graph, equation: JaxprEqn, operands: list[Any]) -> Unknown:
    terms, fill = selection(equation, operands)
    sources = [*data_operands(equation, operands), fill]
    elements = np.concatenate([at.addresses_of(graph, x).ravel() for x in sources])
    add = functools.partial(
        elementwise.apply, graph, Op.INT_ADD if fill.dtype.kind == "i" else Op.ADD
    )
    return functools.reduce(add, (Unknown(np.asarray(elements[term])) for term in terms))


def _product(graph: Graph, equation: JaxprEqn, operands: list[Value]) -> Unknown:
    if any(aval.dtype != np.float32 for aval in avals(equation.invars)):
        raise UnsupportedError("dot_general on other values than floats")
    left, right = (at.addresses_of(graph, x) for x in operands)
    if left.ndim == right.ndim == 1 and not result_shape(equation):
        return reduce(graph, Op.ADD, elementwise.apply(graph, Op.MUL, *operands).addresses, [0])
    return Unknown(dot_general(graph, left, right, equation.params["dimension_numbers"]))


def _at_run_time(graph: Graph, equation: JaxprEqn, operands: list[Any]) -> Sequence[Value]:
    name, params = equation.primitive.name, equation.params
    kind, new_kind = (avals(x)[0].dtype.kind for x in (equation.invars, equation.outvars))
    if name in VIEWS:
        return [*map(Unknown, _views(equation, [at.addresses_of(graph, x) for x in operands]))]
    if name == "convert_element_type":
        return [elementwise.convert(graph, operands[0], kind, new_kind)]
    if name == "select_n":
        return [elementwise.select(graph, kind, *operands)]
    if op := _lane_op(equation, name):
        return [elementwise.apply(graph, op, *operands)]
    if name in REDUCTIONS and (op := _lane_op(equation, REDUCTIONS[name])):
        return [reduce(graph, op, operands[0].addresses, params["axes"])]
    if name == "dot_general":
        return [_product(graph, equation, operands)]
    if name in INDEX_OPERANDS:
        if not any(isinstance(x, Unknown) for x in operands[INDEX_OPERANDS[name]]):
            return [_selected(graph, equation, operands)]
        x = at.addresses_of(graph, operands[0])
        if name == "dynamic_slice":
            return [indexing.dynamic_slice(graph, x, operands[1:], params["slice_sizes"])]
        if name == "dynamic_update_slice" and operands[1].shape[:-1] == x.shape[:-1]:
            update = at.addresses_of(graph, operands[1])
            return [indexing.update_rows(graph, x, update, operands[-1])]
    if name in REWRITES:
        return lower(graph, rewritten(equation), operands)
    raise UnsupportedError(name)


def lower(
    graph: Graph,
    jaxpr: ClosedJaxpr,
    inputs: Sequence[Value],
    control: Mapping[str, Rule] | None = None,
) -> list[Value]:
    """`control` has the rules for operations whose bodies are routines of their own."""

    def rule(equation: JaxprEqn, given: list[Any]) -> Sequence[Value]:
        name, results = equation.primitive.name, avals(equation.outvars)
        if equation.effects:
            raise UnsupportedError(name)
        if any(jax.dtypes.issubdtype(x.dtype, jax.dtypes.extended) for x in results):
            raise UnsupportedError(f"{name} on random keys")
        operands = _typed(given, avals(equation.invars))
        if all(0 in aval.shape for aval in results):
            return [np.zeros(aval.shape, aval.dtype) for aval in results]
        if not any(isinstance(x, Unknown) for x in operands):
            return _constant(graph, equation, operands)
        if odd := [aval.dtype for aval in results if aval.dtype not in DTYPES]:
            raise UnsupportedError(f"{name} with a result in {odd[0]}")
        if control and name in control:
            return control[name](equation, operands)
        return _at_run_time(graph, equation, operands)

    return _typed(walk(jaxpr, inputs, rule, final=True), jaxpr.out_avals)
