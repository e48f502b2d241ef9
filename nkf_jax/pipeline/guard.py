"""Keeps a diverging filter from reaching the listener, and restarts it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nkf_jax.filters.protocol import Sound, choose

LOUDEST = 1.7
"""Output energy over the microphone's, above which the microphone is passed instead."""

MEMORY_SECONDS = 0.1
"""Voice and echo can cancel in one frame, so the comparison remembers the last few."""

PATIENCE_SECONDS = 0.3
"""A filter that is too loud for this much more time than it behaves starts again."""


class State(NamedTuple):
    headroom: Float[Array, ""]
    strikes: Float[Array, ""]
    failed: Float[Array, ""]
    """1 if the next frame must start from a fresh filter."""


def init() -> State:
    return State(*[jnp.zeros(())] * 3)


def _energy(frame: Any) -> Float[Array, ""]:
    return jnp.sum(sum(part**2 for part in jax.tree.leaves(frame)))


def step(
    old: State, mic: Sound, filtered: Sound, out: Sound, seconds: float
) -> tuple[State, Sound]:
    """Gives `out` if that is finite and no blast, and otherwise the microphone."""
    mic_energy, filtered_energy, out_energy = map(_energy, (mic, filtered, out))
    carried = max(1 - seconds / MEMORY_SECONDS, 0.0) * old.headroom
    allowed = LOUDEST * mic_energy + carried
    # Both comparisons are false for NaN.
    behaves, audible = filtered_energy <= allowed, out_energy <= allowed
    unspent = jnp.minimum(allowed - filtered_energy, jnp.maximum(mic_energy, carried))
    headroom = jnp.where(behaves, unspent, 0.0)
    # A muted microphone says nothing about the filter.
    verdict = jnp.where(behaves, -seconds, jnp.where(mic_energy > 0, seconds, 0.0))
    strikes = jnp.maximum(old.strikes + verdict, 0.0)
    failed = (strikes > PATIENCE_SECONDS) | ~jnp.isfinite(filtered_energy + out_energy)
    headroom, strikes = (jnp.where(failed, 0.0, x) for x in (headroom, strikes))
    return State(headroom, strikes, failed.astype(strikes.dtype)), choose(audible, out, mic)
