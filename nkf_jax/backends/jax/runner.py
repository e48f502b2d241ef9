"""Runs a stage on JAX's default device."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from nkf_jax.backends.jax.options import compiler_options
from nkf_jax.backends.program import Compiled, Job, Running, stage_name
from nkf_jax.backends.stages import traceable, usual_settings
from nkf_jax.pipeline.stages import Input

_MOST_STEPS = 32
"""In one call: enough to hide the call's cost in a file."""


def compile_stage(job: Job) -> Compiled:
    """Between calls the state is one vector, since each array that is passed costs time."""
    with usual_settings():
        sizes, init, step, given = traceable(job)
        (rows, samples), (controls,) = given.signals.shape, given.controls.shape
        outputs = jax.eval_shape(lambda given: step(init(), given)[1], given).size

        def steps(
            flat: Float[Array, " state"],
            inputs: Float[Array, "steps inputs"],
            count: Int[Array, ""],
        ) -> tuple[Array, Array]:
            def one(i: Any, carry: tuple[Any, Array]) -> tuple[Any, Array]:
                signals, rest = jnp.split(inputs[i], [rows * samples])
                state, out = step(carry[0], Input(signals.reshape(rows, samples), rest))
                return state, carry[1].at[i].set(out)

            start = ravel_pytree(init())[1](flat), jnp.zeros((_MOST_STEPS, outputs))
            state, out = lax.fori_loop(0, count, one, start)
            return ravel_pytree(state)[0], out

        first = np.asarray(
            jax.jit(
                lambda: ravel_pytree(init())[0], compiler_options=compiler_options(quick=True)
            )()
        )
        empty = np.zeros((_MOST_STEPS, rows * samples + controls), np.float32)
        jitted = jax.jit(steps, donate_argnums=0, compiler_options=compiler_options(looping=True))
        compiled = jitted.lower(first, empty, np.int32(0)).compile()

    def start(given_state: np.ndarray | None = None) -> Running:
        state = np.array(first if given_state is None else given_state)

        def run(
            signals: Float[np.ndarray, "rows samples"], given: Float[np.ndarray, "steps controls"]
        ) -> Float[np.ndarray, "steps outputs"]:
            nonlocal state
            by_step = signals.reshape(rows, len(given), samples).swapaxes(0, 1)
            inputs = np.hstack([by_step.reshape(len(given), rows * samples), given])
            results = np.empty((len(given), outputs), np.float32)
            for at in range(0, len(given), _MOST_STEPS):
                some, filled = inputs[at : at + _MOST_STEPS], empty.copy()
                filled[: len(some)] = some
                with jax.disable_jit(False):
                    state, out = compiled(state, filled, np.int32(len(some)))
                results[at : at + _MOST_STEPS] = np.asarray(out)[: len(some)]
            return results

        return Running(stage_name(job), run, lambda: np.array(state))

    # The first calls of a compiled function set up its fast path.
    start()(np.zeros((rows, 2 * samples), np.float32), np.zeros((2, controls), np.float32))
    return Compiled(sizes, start)
