"""The Kalman equations for one bin, with the observation `mic = sum(taps * path) + noise`.

A covariance P is stored transposed, so that sums run over the first axis.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from nkf_jax.dsp.per_bin import spread
from nkf_jax.dsp.planes import Planes


def _columns(vector: Planes) -> Planes:
    return vector.spread(len(vector.re), axis=1)


def self_product(vector: Planes) -> Planes:
    """v vᴴ."""
    return vector.spread(len(vector.re)) * _columns(vector.conj())


def scale_matrix(matrix: Planes, factor: Float[Array, ""]) -> Planes:
    size = len(matrix.re)
    return matrix.scale(spread(spread(factor, size), size))


def project(covariance: Planes, taps: Planes) -> tuple[Planes, Float[Array, ""]]:
    """Returns P x*, the direction of the update, and xᵀ P x*, the echo estimate's variance."""
    direction = covariance.dot(_columns(taps.conj()))
    return direction, jnp.maximum(taps.dot(direction).re, 0.0)


def condition(
    covariance: Planes, direction: Planes, error_variance: Float[Array, ""]
) -> tuple[Planes, Planes]:
    """Returns the gain k = P x* / variance, and the covariance (I - k xᵀ) P after the update."""
    root = spread(lax.rsqrt(error_variance), len(direction.re))
    whitened = direction.scale(root)
    return whitened.scale(root), covariance - self_product(whitened)
