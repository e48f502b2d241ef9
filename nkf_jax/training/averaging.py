"""A running mean of the weights, for validation and export. Training never reads it.

Batches are small, so the weights scatter from step to step by more than seeds differ.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jaxtyping import Array, Int

from nkf_jax.filters.protocol import Params


class Average(NamedTuple):
    updates: Int[Array, ""]
    params: Params


def averaging(span: int) -> optax.GradientTransformation:
    """It goes last in a chain, and remembers `span` updates, or the last tenth of a shorter run."""

    def init(params: Any) -> Average:
        return Average(jnp.zeros((), jnp.int32), params)

    def update(changes: Any, old: Any, params: Any = None) -> tuple[Any, Average]:
        rate = jnp.maximum(1 / span, 10 / (10 + old.updates))
        mean: Any = optax.incremental_update(optax.apply_updates(params, changes), old.params, rate)
        return changes, Average(old.updates + 1, mean)

    return optax.GradientTransformation(init, update)
