"""Notices a microphone that is muted or gated. It then says nothing about the echo path, and holds
nothing to remove, so the filter keeps its state and the microphone passes as it is."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nkf_jax.filters.averages import TINY

PerScene = Float[Array, " scenes"]


def detect_mute(
    ceiling: PerScene, mic: PerScene, expected: PerScene, depth: float, release: float
) -> tuple[PerScene, Bool[Array, " scenes"]]:
    """The microphone is muted while its power is under `depth` times the least that is expected.

    The state, `ceiling`, makes that last through the far end's pauses, until the microphone is
    `release` times as loud as it was. It starts at 0.
    """
    ceiling = jnp.maximum(depth * expected, ceiling)
    muted = mic < ceiling
    return jnp.where(muted, jnp.minimum(ceiling, release * mic + TINY), 0.0), muted
