"""Keeps a diverging filter from reaching the listener, and restarts it."""

from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nkf_jax.filters.layout import Layout
from nkf_jax.filters.protocol import Filter, Frame, Internals, Params, State, choose

LOUDEST = 1.7
"""Output energy over the microphone's, above which the microphone is passed instead."""

MEMORY_SECONDS = 0.1
"""Voice and echo can cancel in one frame, so the comparison remembers the last few."""

PATIENCE_SECONDS = 0.3
"""A filter that is too loud for this much more time than it behaves starts again."""


class GuardState(NamedTuple, Generic[State]):
    inner: State
    headroom: Float[Array, ""]
    strikes: Float[Array, ""]
    failed: Float[Array, ""]
    """1 if the next frame must start from a fresh filter."""


class Cleaned(NamedTuple):
    out: Any
    internals: Internals | None


def _energy(frame: Any) -> Float[Array, ""]:
    return jnp.sum(sum(part**2 for part in jax.tree.leaves(frame)))


def restartable(filter_: Filter) -> Filter:
    def step(params: Params, state: Any, frame: Frame) -> tuple[Any, Any]:
        assert frame.restart is not None
        state = choose(frame.restart, filter_.init(), state)
        return filter_.step(params, state, frame._replace(restart=None, resting=None, passing=None))

    return filter_._replace(step=step)


def guarded(filter_: Filter, layout: Layout, suppress: bool) -> Filter:
    """Wraps `restartable` filters to give one output, which is finite and never a blast."""
    seconds = layout.hop_seconds
    memory = max(1 - seconds / MEMORY_SECONDS, 0.0)

    def init() -> GuardState:
        return GuardState(filter_.init(), *[jnp.zeros(())] * 3)

    def step(params: Params, state: GuardState, frame: Any) -> tuple[GuardState, Cleaned]:
        inner, output = filter_.step(params, state.inner, frame._replace(restart=state.failed > 0))
        out = output.suppressed if suppress else output.filtered
        mic_energy, filtered_energy, out_energy = map(_energy, (frame.mic, output.filtered, out))
        carried = memory * state.headroom
        allowed = LOUDEST * mic_energy + carried
        # Both comparisons are false for NaN.
        behaves, audible = filtered_energy <= allowed, out_energy <= allowed
        unspent = jnp.minimum(allowed - filtered_energy, jnp.maximum(mic_energy, carried))
        headroom = jnp.where(behaves, unspent, 0.0)
        # A muted microphone says nothing about the filter.
        verdict = jnp.where(behaves, -seconds, jnp.where(mic_energy > 0, seconds, 0.0))
        strikes = jnp.maximum(state.strikes + verdict, 0.0)
        failed = (strikes > PATIENCE_SECONDS) | ~jnp.isfinite(filtered_energy + out_energy)
        headroom, strikes = (jnp.where(failed, 0.0, x) for x in (headroom, strikes))
        state = GuardState(inner, headroom, strikes, failed.astype(strikes.dtype))
        return state, Cleaned(choose(audible, out, frame.mic), output.internals)

    return Filter(init, step, filter_.init_params)
