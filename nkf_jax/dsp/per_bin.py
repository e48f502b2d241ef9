"""Broadcasting for code that is written for one bin and mapped over all of them.

CPUs vectorise the last axis, so that is where the bins should be. `vmap` moves its axis to the
front whenever shapes are broadcast implicitly: the numbers are the same, at twice the cost.
Under the functions here, and under `jnp.stack`, slicing, sums and `matrix @ vector`, it stays last.
"""

import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, Shaped


def spread(x: Shaped[Array, "..."], count: int, axis: int = 0) -> Shaped[Array, "..."]:
    """Repeats `x` along a new axis."""
    return _spread.bind(x, count=count, axis=axis)


def outer(shared: Float[Array, "*shape"], per_bin: Float[Array, ""]) -> Float[Array, "*shape"]:
    """Multiplies an array that all bins share by one bin's scalar."""
    return lax.dot_general(shared, per_bin, (((), ()), ((), ())), precision=lax.Precision.HIGHEST)


def _widen(shape: tuple[int, ...], count: int, axis: int) -> tuple[int, ...]:
    return (*shape[:axis], count, *shape[axis:])


def _broadcast(x: Array, *, count: int, axis: int) -> Array:
    return jnp.broadcast_to(jnp.expand_dims(x, axis), _widen(x.shape, count, axis))


def _batched(args: tuple[Array], axes: tuple[int], *, count: int, axis: int) -> tuple[Array, int]:
    return _broadcast(jnp.moveaxis(args[0], axes[0], -1), count=count, axis=axis), args[0].ndim


# A plain broadcast but for its rule under vmap.
_spread = Primitive("spread")
_spread.def_impl(_broadcast)
_spread.def_abstract_eval(lambda x, count, axis: x.update(shape=_widen(x.shape, count, axis)))
mlir.register_lowering(_spread, mlir.lower_fun(_broadcast, multiple_results=False))
ad.deflinear2(_spread, lambda cotangent, x, count, axis: [cotangent.sum(axis)])
batching.primitive_batchers[_spread] = _batched
