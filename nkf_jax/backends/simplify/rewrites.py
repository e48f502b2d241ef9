"""Operations that a back end need not know, in terms of simpler ones. Edge values stay JAX's."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jaxtyping import Array

from nkf_jax.backends.tracing import avals, shapes
from nkf_jax.errors import UnsupportedError


def _integer_pow(x: Array, y: int) -> Array:
    if y < 2:
        return 1 / _integer_pow(x, -y) if y < 0 else x if y else jnp.ones_like(x)
    half = _integer_pow(x, y // 2)
    return half * half * x if y % 2 else half * half


def _round(x: Array, rounding_method: lax.RoundingMethod) -> Array:
    below = jnp.floor(abs(x))
    halfway = abs(x) - below == 0.5
    if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN:
        halfway &= below != 2 * jnp.floor(below / 2)
    size = jnp.where(halfway | (abs(x) - below > 0.5), below + 1, below)
    return jnp.where(x < 0, -size, size)


def _series(x: Array, *terms: float) -> Array:
    """terms[0] x + terms[1] x² + ..."""
    return functools.reduce(lambda total, term: (total + term) * x, terms[-2::-1], terms[-1] * x)


def _expm1(x: Array) -> Array:
    small = _series(x, 1, 1 / 2, 1 / 6, 1 / 24, 1 / 120)
    return jnp.where(abs(x) < 0.1, small, jnp.exp(x) - 1)


def _log1p(x: Array) -> Array:
    small = _series(x, 1, -1 / 2, 1 / 3, -1 / 4, 1 / 5, -1 / 6)
    return jnp.where(abs(x) < 0.1, small, jnp.log(1 + x))


def _first_extreme(reduce: Callable[..., Array], x: Array, axes: tuple[int], **_: Any) -> Array:
    """NaN counts as the extreme."""
    places = lax.broadcasted_iota(jnp.float32, x.shape, axes[0])
    found = (x == reduce(x, axes, keepdims=True)) | (x != x)
    return jnp.where(found, places, x.shape[axes[0]] - 1).min(axes).astype(jnp.int32)


def _cumulative(combine: Callable[..., Array], x: Array, axis: int, reverse: bool) -> Array:
    return lax.associative_scan(combine, x, reverse, axis)


def _convolution(
    signal: Array, kernel: Array, dimension_numbers: Any, window_strides: Sequence[int], **p: Any
) -> Array:
    """As a product with every shifted copy of the signal."""
    if p["batch_group_count"] != 1:
        raise UnsupportedError("conv_general_dilated with groups of the batch")
    spacing = zip(p["padding"], p["lhs_dilation"], strict=True)
    edges = [(0, 0, 0)] * 2 + [(low, high, step - 1) for (low, high), step in spacing]
    signal = lax.pad(signal.transpose(dimension_numbers.lhs_spec), 0.0, edges)
    kernel, groups = kernel.transpose(dimension_numbers.rhs_spec), p["feature_group_count"]
    reach = np.multiply(np.subtract(kernel.shape[2:], 1), p["rhs_dilation"])

    def shifted(tap: tuple[int, ...]) -> Array:
        starts = np.multiply(tap, p["rhs_dilation"])
        ends = starts + signal.shape[2:] - reach
        return signal[:, :, *map(slice, starts, ends, window_strides)]

    copies = jnp.stack([shifted(tap) for tap in np.ndindex(kernel.shape[2:])], axis=2)
    out = jnp.einsum(
        "gok,ngks->ngos",
        kernel.reshape(groups, len(kernel) // groups, -1),
        copies.reshape(len(signal), groups, kernel[0].size, -1),
    ).reshape(len(signal), len(kernel), *copies.shape[3:])
    return out.transpose(np.argsort(dimension_numbers.out_spec))


def _update_slice(x: Array, update: Array, *starts: Array) -> Array:
    """The update is padded on every side, and a slice of that puts it in its place."""
    room = np.subtract(x.shape, update.shape).tolist()
    corner = [spare - jnp.clip(start, 0, spare) for start, spare in zip(starts, room, strict=True)]

    def placed(values: Array) -> Array:
        return lax.dynamic_slice(jnp.pad(values, [(n, n) for n in room]), corner, x.shape)

    return jnp.where(placed(jnp.ones(update.shape, bool)), placed(update), x)


def _scatter_once(
    adds: bool, x: Array, index: Array, update: Array, dimension_numbers: Any, mode: Any, **_: Any
) -> Array:
    """With one index, such as `x.at[i].set(row)` has."""
    if index.ndim != 1:
        raise UnsupportedError("scatter at several places that are not constants")
    update = jnp.expand_dims(update, dimension_numbers.inserted_window_dims)
    given = dict(zip(dimension_numbers.scatter_dims_to_operand_dims, index, strict=True))
    starts = jnp.stack([given.get(axis, jnp.int32(0)) for axis in range(x.ndim)])
    inside = jnp.clip(starts, 0, np.subtract(x.shape, update.shape).astype(np.int32))
    old = lax.dynamic_slice(x, inside, update.shape)
    happens = jnp.all(starts == inside) | (mode == lax.GatherScatterMode.CLIP)
    new = jnp.where(happens, old + update if adds else update, old)
    return lax.dynamic_update_slice(x, new, inside)


def _of_operands(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands, **_: function(*operands)


_PLAIN: dict[str, Callable[..., Any]] = {
    "abs": lambda x: jnp.maximum(x, -x),
    "add_any": operator.add,
    "ceil": lambda x: -jnp.floor(-x),
    "clamp": lambda low, x, high: jnp.minimum(jnp.maximum(x, low), high),
    "exp2": lambda x: jnp.exp(x * float(np.log(2))),
    "expm1": _expm1,
    "ge": lambda a, b: lax.le(b, a),
    "gt": lambda a, b: lax.lt(b, a),
    "is_finite": lambda x: abs(x) < np.inf,
    "log1p": _log1p,
    "logistic": lambda x: 1 / (1 + jnp.exp(-x)),
    "neg": lambda x: 0 - x,
    "not": lambda x: x ^ ~np.zeros((), x.dtype),
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "rsqrt": lambda x: 1 / jnp.sqrt(x),
    "sign": lambda x: jnp.where(x > 0, 1, jnp.where(x < 0, -1, x)),
    "square": lambda x: x * x,
}

REWRITES: dict[str, Callable[..., Any]] = {
    **{name: _of_operands(function) for name, function in _PLAIN.items()},
    "argmax": functools.partial(_first_extreme, jnp.max),
    "argmin": functools.partial(_first_extreme, jnp.min),
    "conv_general_dilated": _convolution,
    "cummax": functools.partial(_cumulative, jnp.maximum),
    "cummin": functools.partial(_cumulative, jnp.minimum),
    "cumprod": functools.partial(_cumulative, jnp.multiply),
    "cumsum": functools.partial(_cumulative, jnp.add),
    "dynamic_update_slice": _update_slice,
    "integer_pow": _integer_pow,
    "round": _round,
    "scatter": functools.partial(_scatter_once, False),
    "scatter-add": functools.partial(_scatter_once, True),
}
"""Each takes the operands, and the traced operation's parameters by name."""


def rewritten(equation: JaxprEqn) -> ClosedJaxpr:
    rewrite = functools.partial(REWRITES[equation.primitive.name], **equation.params)
    return jax.make_jaxpr(rewrite)(*shapes(avals(equation.invars)))
