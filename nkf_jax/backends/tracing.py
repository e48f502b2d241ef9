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
    "select_n", "sign", "sqrt", "square", "stop_gradient", "sub", "tanh",
})  # fmt: skip

_CALLS = "jit", "pjit", "closed_call"
_DERIVATIVE_RULES = "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"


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

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, read(equation.invars)
        results: Sequence[Any]
        if name in _CALLS or (final and name in _DERIVATIVE_RULES):
            body = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            results = walk(body, operands, rule, final)
        else:
            results = rule(equation, operands)
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def as_in_jax(equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """What JAX itself makes of the operation."""
    primitive = equation.primitive
    if primitive.name in _DERIVATIVE_RULES:
        variables = list(dict.fromkeys(v for v in equation.invars if not isinstance(v, Literal)))
        given = {id(v): x for v, x in zip(equation.invars, operands, strict=True)}
        body = equation.params.get("jaxpr") or equation.params["call_jaxpr"].jaxpr
        alone = body.replace(
            constvars=[], invars=variables, outvars=equation.outvars, eqns=[equation]
        )
        return jaxpr_as_fun(ClosedJaxpr(alone, []))(*(given[id(v)] for v in variables))
    results = primitive.bind(*operands, **equation.params)
    return results if primitive.multiple_results else [results]


def shapes(tree: Any) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), tree)


def result_shape(equation: JaxprEqn) -> tuple[int, ...]:
    aval: Any = equation.outvars[0].aval
    return aval.shape
