"""Walks a traced function, operation by operation. Each back end brings its own rule."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun

Rule = Callable[[JaxprEqn, list[Any]], Sequence[Any]]
"""From an operation and its operands to its results."""

ELEMENTWISE = frozenset({
    "abs", "add", "add_any", "and", "ceil", "clamp", "convert_element_type", "div", "eq", "erf",
    "exp", "exp2", "expm1", "floor", "ge", "gt", "integer_pow", "is_finite", "le", "log", "log1p",
    "logistic", "lt", "max", "min", "mul", "ne", "neg", "not", "or", "pow", "round", "rsqrt",
    "select_n", "sign", "sin", "cos", "atan2", "rem", "xor", "erfc", "one_minus_square",
    "sqrt", "square", "stop_gradient", "sub", "tanh",
})  # fmt: skip

_CALLS = "jit", "closed_call"
DERIVATIVE_RULES = "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"


def body_of(equation: JaxprEqn) -> Jaxpr | ClosedJaxpr:
    return equation.params.get("jaxpr") or equation.params["call_jaxpr"]


def _needed(jaxpr: Jaxpr) -> list[JaxprEqn]:
    wanted, kept = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not wanted.isdisjoint(map(id, equation.outvars)):
            wanted.update(map(id, equation.invars))
            kept.append(equation)
    return kept[::-1]


def walk(
    jaxpr: Jaxpr | ClosedJaxpr, inputs: Sequence[Any], rule: Rule, final: bool = False
) -> list[Any]:
    """Calls are inlined. With `final`, so are those that only say how to differentiate."""
    values: dict[Any, Any] = {}
    if isinstance(jaxpr, ClosedJaxpr):
        values.update(zip(jaxpr.jaxpr.constvars, jaxpr.consts, strict=True))
        jaxpr = jaxpr.jaxpr
    values.update(zip(jaxpr.invars, inputs, strict=True))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [v.val if isinstance(v, Literal) else values[v] for v in variables]

    for equation in _needed(jaxpr):
        name, operands = equation.primitive.name, read(equation.invars)
        results: Sequence[Any]
        if name in _CALLS or (final and name in DERIVATIVE_RULES):
            results = walk(body_of(equation), operands, rule, final)
        else:
            results = rule(equation, operands)
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def as_in_jax(equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """What JAX itself makes of the operation."""
    primitive = equation.primitive
    if primitive.name in DERIVATIVE_RULES:
        variables = list(dict.fromkeys(v for v in equation.invars if not isinstance(v, Literal)))
        given = {id(v): x for v, x in zip(equation.invars, operands, strict=True)}
        body = body_of(equation)
        alone = Jaxpr([], variables, equation.outvars, [equation], debug_info=_unnamed(body))
        return jaxpr_as_fun(ClosedJaxpr(alone, []))(*(given[id(v)] for v in variables))
    results = primitive.bind(*operands, **equation.params)
    return results if primitive.multiple_results else [results]


def _unnamed(jaxpr: Jaxpr | ClosedJaxpr) -> Any:
    opened = jaxpr.jaxpr if isinstance(jaxpr, ClosedJaxpr) else jaxpr
    return opened.debug_info._replace(arg_names=None, result_paths=None)


def scan_counts(equation: JaxprEqn) -> tuple[int, int]:
    """Of a scan's constants and of its carry. They alone have the same rank inside its body."""
    body = equation.params["jaxpr"]

    def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(v.aval.ndim == aval.ndim for v, aval in zip(outer, inner, strict=True))

    carry = unstacked(equation.outvars, body.out_avals)
    return unstacked(equation.invars, body.in_avals) - carry, carry


def shapes(tree: Any) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), tree)


def avals(variables: Sequence[Any]) -> list[Any]:
    return [variable.aval for variable in variables]


def result_shape(equation: JaxprEqn) -> tuple[int, ...]:
    return avals(equation.outvars)[0].shape
