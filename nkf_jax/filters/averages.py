"""What every filter needs to average powers and divide by them.

A ratio of two powers is ever steeper as both fall, until its derivative overflows. So in what is
as good as digital silence, the ratios and roots here count as flat.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

TINY = 1e-20
"""Far below the power of any recording, so that it does not spoil level invariance."""
_SILENCE = 1e-15

Values = Float[Array, "*shape"]


def smooth(average: Values, power: Values | float, memory: float) -> Values:
    return memory * average + (1 - memory) * power


def _slope(x: Values, derivative: Values) -> Values:
    return jnp.where(x > _SILENCE, derivative, 0.0)


@jax.custom_jvp
def _divide(a: Values, b: Values) -> Values:
    return a / b


_divide.defjvps(
    lambda da, _, a, b: da * _slope(b, 1 / b),
    lambda db, quotient, a, b: -db * _slope(b, quotient / b),
)


def ratio(a: Float[Array, "..."] | float, b: Float[Array, "..."]) -> Float[Array, "..."]:
    """a / b, for a `b` that may be 0."""
    return _divide(*jnp.broadcast_arrays(jnp.asarray(a, b.dtype), b + TINY))


@jax.custom_jvp
def root(x: Values) -> Values:
    return jnp.sqrt(x)


root.defjvps(lambda dx, result, x: dx * _slope(x, 0.5 / result))


def gain_down_to(target: Values, power: Values) -> Values:
    """The amplitude gain, at most 1, that takes a power to the target."""
    return root(jnp.minimum(ratio(target, power), 1.0))


@jax.custom_jvp
def inverse_root(x: Values) -> Values:
    """1 / sqrt(x), for an `x` that may be 0."""
    return lax.rsqrt(x + TINY)


inverse_root.defjvps(lambda dx, result, x: dx * _slope(x, -0.5 * result / x))
