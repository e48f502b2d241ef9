"""Rewrites a function so that it computes on real and imaginary planes."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from jaxtyping import Array, Float

from nkf_jax.backends.simplify.fourier import transform
from nkf_jax.backends.simplify.views import VIEWS
from nkf_jax.backends.tracing import DERIVATIVE_RULES, as_in_jax, body_of, scan_counts, walk
from nkf_jax.dsp.planes import Planes
from nkf_jax.errors import UnsupportedError

_LINEAR = frozenset({
    *VIEWS, "add", "add_any", "sub", "neg", "select_n", "reduce_sum", "cumsum", "dynamic_slice",
    "dynamic_update_slice", "gather", "scatter",
})  # fmt: skip
"""What acts on each plane by itself."""


def _magnitude(z: Planes) -> Float[Array, "*shape"]:
    return jnp.hypot(z.re, z.im)


def _divide(a: Planes, b: Planes) -> Planes:
    # The divisor's square could leave the range of a float.
    size = lax.stop_gradient(jnp.maximum(abs(b.re), abs(b.im)))
    a, b = (z.map(lambda part: part / size) for z in (a, b))
    return (a * b.conj()).scale(1 / b.power())


def _integer_pow(z: Planes, y: int) -> Planes:
    one = Planes(jnp.ones_like(z.re), jnp.zeros_like(z.re))
    power = functools.reduce(Planes.__mul__, [z] * abs(y)) if y else one
    return power if y >= 0 else _divide(one, power)


_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "complex": lambda re, im: Planes(*jnp.broadcast_arrays(re, im)),
    "real": lambda z: z.re,
    "imag": lambda z: z.im,
    "conj": Planes.conj,
    "abs": _magnitude,
    "sign": lambda z: z.scale(1 / jnp.where(_magnitude(z) == 0, 1, _magnitude(z))),
    "mul": Planes.__mul__,
    "square": lambda z: z * z,
    "div": _divide,
    "exp": lambda z: Planes(jnp.cos(z.im), jnp.sin(z.im)).scale(jnp.exp(z.re)),
    "log": lambda z: Planes(jnp.log(_magnitude(z)), jnp.arctan2(z.im, z.re)),
    "eq": lambda a, b: (a.re == b.re) & (a.im == b.im),
    "ne": lambda a, b: (a.re != b.re) | (a.im != b.im),
}


def _split(value: Any) -> Any:
    if isinstance(value, Planes) or not jnp.iscomplexobj(value):
        return value
    parts = (value.real, value.imag) if isinstance(value, jax.Array) else _known_parts(value)
    return Planes(*parts)


def _known_parts(value: Any) -> list[Array]:
    return [jnp.asarray(part(np.asarray(value)), jnp.float32) for part in (np.real, np.imag)]


def _as_planes(x: Any) -> Planes:
    if isinstance(x, Planes):
        return x
    return Planes(jnp.asarray(x, jnp.float32), jnp.zeros(jnp.shape(x), jnp.float32))


def _scan(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    (fixed, state), params = scan_counts(equation), equation.params

    def turn(carry: list[Any], inputs: list[Any]) -> tuple[list[Any], list[Any]]:
        results = _walked(params["jaxpr"], [*operands[:fixed], *carry, *inputs])
        return results[:state], results[state:]

    first, inputs = operands[fixed : fixed + state], operands[fixed + state :]
    last, outputs = lax.scan(turn, first, inputs, params["length"], params["reverse"])
    return [*last, *outputs]


def _product(equation: JaxprEqn, a: Any, b: Any) -> Planes:
    dimensions, precision = (equation.params[name] for name in ("dimension_numbers", "precision"))
    dot = functools.partial(lax.dot_general, dimension_numbers=dimensions, precision=precision)
    if not isinstance(a, Planes):
        return b.map(lambda part: dot(a, part))
    if not isinstance(b, Planes):
        return a.map(lambda part: dot(part, b))
    return Planes(dot(a.re, b.re) - dot(a.im, b.im), dot(a.re, b.im) + dot(a.im, b.re))


def _is_real(jaxpr: Jaxpr | ClosedJaxpr) -> bool:
    opened = jaxpr.jaxpr if isinstance(jaxpr, ClosedJaxpr) else jaxpr
    made = (variable for equation in opened.eqns for variable in equation.outvars)
    bodies = (
        x for e in opened.eqns for x in e.params.values() if isinstance(x, Jaxpr | ClosedJaxpr)
    )
    return not any(map(_is_complex, (*opened.invars, *made))) and all(map(_is_real, bodies))


def _is_complex(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.complexfloating)


def _rule(equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
    name, params, operands = equation.primitive.name, equation.params, [*map(_split, operands)]
    if name == "fft":
        return [transform(equation, operands[0])]
    if name == "cond":
        branches = [functools.partial(_walked, branch) for branch in params["branches"]]
        return lax.switch(operands[0], branches, operands[1:])
    if name == "scan":
        return _scan(equation, operands)
    if name in DERIVATIVE_RULES and not _is_real(body_of(equation)):
        return _walked(body_of(equation), operands)
    if not any(map(_is_complex, (*equation.invars, *equation.outvars))):
        return as_in_jax(equation, operands)
    if name == "convert_element_type":
        z = _as_planes(operands[0])
        if params["new_dtype"] == np.bool_:
            return [(z.re != 0) | (z.im != 0)]
        return [z if _is_complex(equation.outvars[0]) else z.re.astype(params["new_dtype"])]
    if name in _ARITHMETIC:
        return [_ARITHMETIC[name](*operands)]
    if name == "integer_pow":
        return [_integer_pow(operands[0], params["y"])]
    if name == "dot_general":
        return [_product(equation, *operands)]
    if name in _LINEAR:
        if params.get("fill_value") is not None:
            fill = float(np.real(params["fill_value"]))
            equation = equation.replace(params=params | {"fill_value": fill})
        planes = ([x[part] if isinstance(x, Planes) else x for x in operands] for part in (0, 1))
        return [
            Planes(*pair) for pair in zip(*(as_in_jax(equation, x) for x in planes), strict=True)
        ]
    raise UnsupportedError(f"{name} on complex numbers")


def _walked(jaxpr: Jaxpr | ClosedJaxpr, operands: list[Any]) -> list[Any]:
    return [_split(x) for x in walk(jaxpr, operands, _rule)]


def real_only(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function whose arguments and results are real."""

    def rewritten(*args: Any) -> Any:
        jaxpr, outputs = jax.make_jaxpr(function, return_shape=True)(*args)
        results = _walked(jaxpr, jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(outputs), results)

    return rewritten
