"""The Kalman equations for one bin, with the observation `mic = sum(taps * path) + noise`.

A covariance P is stored transposed, since `Planes.dot` sums over the first axis.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nkf_jax.dsp.planes import Planes
from nkf_jax.filters.averages import inverse_root


def _columns(vector: Planes) -> Planes:
    return vector.spread(len(vector.re), axis=1)


def self_product(vector: Planes) -> Planes:
    """v vᴴ."""
    return vector.spread(len(vector.re)) * _columns(vector.conj())


def project(covariance: Planes, taps: Planes) -> tuple[Planes, Float[Array, ""]]:
    """Returns P x*, the direction of the update, and xᵀ P x*, the echo estimate's variance."""
    direction = covariance.dot(_columns(taps.conj()))
    return direction, jnp.maximum(taps.dot(direction).re, 0.0)


def condition(
    covariance: Planes, direction: Planes, error_variance: Float[Array, ""]
) -> tuple[Planes, Planes]:
    """Returns the gain k = P x* / variance, and the covariance (I - k xᵀ) P after the update."""
    root = inverse_root(error_variance)
    whitened = direction.scale(root)
    return whitened.scale(root), covariance - self_product(whitened)


def transposed(covariance: Planes) -> Planes:
    """From the stored form to P, or back."""
    return covariance.map(jnp.transpose)


def stored(covariance: Planes) -> Float[Array, "taps taps"]:
    """Half of a Hermitian matrix says it all: the real part's upper, the imaginary part's lower."""
    return jnp.where(np.tri(len(covariance.re), k=-1, dtype=bool), covariance.im, covariance.re)


def restored(halves: Float[Array, "taps taps"]) -> Planes:
    lower = np.tri(len(halves), k=-1, dtype=bool)
    im = jnp.where(lower, halves, 0.0)
    return Planes(jnp.where(lower, halves.T, halves), im - im.T)
