"""What every filter needs to average powers and divide by them."""

from jaxtyping import Array, Float

TINY = 1e-20
"""Far below the power of any recording, so that it does not spoil level invariance."""


def smooth(
    average: Float[Array, "*shape"], power: Float[Array, "*shape"] | float, memory: float
) -> Float[Array, "*shape"]:
    return memory * average + (1 - memory) * power
