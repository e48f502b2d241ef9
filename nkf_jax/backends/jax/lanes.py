"""A `vmap` over bins that keeps them on the last axis, where vector instructions want them.

JAX's own moves its axis to the front whenever shapes are broadcast: the numbers are the same,
at twice the cost on a CPU.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Shaped

from nkf_jax.backends.tracing import ELEMENTWISE, as_in_jax, result_shape, walk


class _PerBin(NamedTuple):
    array: Shaped[Array, "*shape bins"]


def _widened(value: Any, bins: int) -> Shaped[Array, "*shape bins"]:
    if isinstance(value, _PerBin):
        return value.array
    return jnp.broadcast_to(jnp.asarray(value)[..., None], (*jnp.shape(value), bins))


def _across_bins(equation: JaxprEqn, operands: list[Any], bins: int) -> Sequence[Array]:
    name, params, shape = equation.primitive.name, equation.params, (*result_shape(equation), bins)
    if name in ELEMENTWISE:
        wide = [_widened(x, bins) for x in operands]
        axes = [(*range(x.ndim - 1), len(shape) - 1) for x in wide]
        return as_in_jax(equation, list(map(lax.broadcast_in_dim, wide, [shape] * len(wide), axes)))
    if name == "broadcast_in_dim":
        axes_kept = (*params["broadcast_dimensions"], len(shape) - 1)
        return [lax.broadcast_in_dim(operands[0].array, shape, axes_kept)]
    if name == "reshape" and params["dimensions"] is None:
        return [operands[0].array.reshape(shape)]
    if name in ("concatenate", "stack"):
        return as_in_jax(equation, [_widened(x, bins) for x in operands])
    if name == "dot_general" and not isinstance(operands[0], _PerBin):
        # The bins are the right operand's last free axis, and so the product's last.
        return as_in_jax(equation, [operands[0], operands[1].array])
    in_axes = [-1 if isinstance(x, _PerBin) else None for x in operands]
    arrays = [x.array if isinstance(x, _PerBin) else x for x in operands]
    return jax.vmap(lambda *xs: as_in_jax(equation, xs), in_axes, -1)(*arrays)


def in_lanes(function: Callable[..., Any]) -> Callable[..., Any]:
    """Gives the same results as `nkf_jax.filters.layout.over_bins`."""

    def mapped(params: Any, *values: Any) -> Any:
        bins = jax.tree.leaves(values)[0].shape[-1]
        one_bin = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), values)
        jaxpr, outputs = jax.make_jaxpr(lambda *xs: function(params, *xs), return_shape=True)(
            *one_bin
        )

        def rule(equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
            if any(isinstance(x, _PerBin) for x in operands):
                return [_PerBin(x) for x in _across_bins(equation, operands, bins)]
            return as_in_jax(equation, operands)

        results = walk(jaxpr, [_PerBin(x) for x in jax.tree.leaves(values)], rule)
        return jax.tree.unflatten(jax.tree.structure(outputs), [_widened(x, bins) for x in results])

    return mapped
