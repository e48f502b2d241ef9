"""Operations that the generator does not know, in terms of those that it does."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array


def _integer_pow(x: Array, y: int) -> Array:
    if y < 2:
        return 1 / _integer_pow(x, -y) if y < 0 else x if y else jnp.ones_like(x)
    half = _integer_pow(x, y // 2)
    return half * half * x if y % 2 else half * half


def _trunc(x: Array) -> Array:
    return jnp.where(x < 0, -jnp.floor(-x), jnp.floor(x))


def _round(x: Array, rounding_method: lax.RoundingMethod) -> Array:
    away = jnp.floor(abs(x) + 0.5)
    if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN:
        away -= (away - abs(x) == 0.5) * (away - 2 * jnp.floor(away / 2))
    return jnp.where(x < 0, -away, away)


def _erf(x: Array) -> Array:
    """Abramowitz and Stegun, 7.1.26."""
    t = 1 / (1 + 0.3275911 * abs(x))
    terms = 1.061405429, -1.453152027, 1.421413741, -0.284496736, 0.254829592
    series = functools.reduce(lambda total, term: (total + term) * t, terms, 0 * t)
    return jnp.sign(x) * (1 - series * jnp.exp(-x * x))


def _argmax(x: Array, axes: tuple[int], **_: Any) -> Array:
    places = lax.broadcasted_iota(jnp.float32, x.shape, axes[0])
    x = x.astype(jnp.float32)
    return jnp.where(x >= x.max(axes, keepdims=True), places, x.shape[axes[0]] - 1).min(axes)


def _cumsum(x: Array, axis: int, reverse: bool) -> Array:
    ones = np.tri(x.shape[axis], dtype=np.float32)
    return jnp.moveaxis(jnp.moveaxis(x, axis, -1) @ (ones if reverse else ones.T), -1, axis)


def _of_operands(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands, **_: function(*operands)


def _floats(*xs: Array) -> list[Array]:
    return [x.astype(jnp.float32) for x in xs]


_PLAIN: dict[str, Callable[..., Any]] = {
    "add_any": operator.add,
    "and": lambda a, b: operator.mul(*_floats(a, b)),
    "ceil": lambda x: -jnp.floor(-x),
    "clamp": lambda low, x, high: jnp.minimum(jnp.maximum(x, low), high),
    "erf": _erf,
    "erfc": lambda x: 1 - _erf(x),
    "exp2": lambda x: jnp.exp(x * float(np.log(2))),
    "expm1": lambda x: jnp.where(abs(x) < 0.01, x + x * x * (0.5 + x / 6), jnp.exp(x) - 1),
    "ge": lambda a, b: b <= a,
    "gt": lambda a, b: b < a,
    "is_finite": lambda x: abs(x) <= np.finfo(np.float32).max,
    "log1p": lambda x: jnp.where(abs(x) < 0.01, x - x * x * (0.5 - x / 3), jnp.log(1 + x)),
    "logistic": lambda x: 1 / (1 + jnp.exp(-x)),
    "not": lambda x: 1 - x.astype(jnp.float32),
    "or": lambda a, b: jnp.maximum(*_floats(a, b)),
    "pow": lambda x, y: jnp.where(x == 0, 1.0 * (y == 0), jnp.exp(y * jnp.log(x))),
    "rem": lambda a, b: a - b * _trunc(a / b),
    "rsqrt": lambda x: 1 / jnp.sqrt(x),
    "sign": lambda x: 1.0 * (x > 0) - (x < 0),
    "square": lambda x: x * x,
    "trunc": _trunc,
    "whole_div": lambda a, b: _trunc(a / b),
}

REWRITES: dict[str, Callable[..., Any]] = {
    **{name: _of_operands(function) for name, function in _PLAIN.items()},
    "argmax": _argmax,
    "argmin": lambda x, **params: _argmax(-x, **params),
    "cumsum": _cumsum,
    "integer_pow": _integer_pow,
    "round": _round,
}
"""Each takes the operands, and the traced operation's parameters by name."""
