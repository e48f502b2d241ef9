"""Runs a stage on JAX's default device."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from nkf_jax.backends.jax.options import compiler_options
from nkf_jax.backends.program import Compiled, Request, Run, Stage
from nkf_jax.backends.stages import traceable, usual_settings
from nkf_jax.pipeline.stages import Input

_MOST_STEPS = 16
"""In one call: enough to hide the call's cost, and little to copy when only one is taken."""


def compile_stage(request: Request, stage: Stage) -> Compiled:
    with usual_settings():
        sizes, init, step, given = traceable(request, stage)
        (rows, samples), (controls,) = given.signals.shape, given.controls.shape
        outputs = jax.eval_shape(lambda given: step(init(), given)[1], given).size

    def steps(state: Any, inputs: Float[Array, "steps inputs"], count: Int[Array, ""]) -> tuple[Any, Array]:
        def one(i: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
            signals, rest = jnp.split(inputs[i], [rows * samples])
            state, out = step(carry[0], Input(signals.reshape(rows, samples), rest))
            return state, carry[1].at[i].set(out)

        return lax.fori_loop(0, count, one, (state, jnp.zeros((_MOST_STEPS, outputs))))

    empty = np.zeros((_MOST_STEPS, rows * samples + controls), np.float32)
    compiled = jax.jit(steps, donate_argnums=0, compiler_options=compiler_options(looping=True))
    with usual_settings():
        first = jax.device_get(jax.jit(init, compiler_options=compiler_options(quick=True))())

    def start() -> Run:
        state = jax.tree.map(lambda x: jax.device_put(x, may_alias=False), first)

        def run(signals: Float[np.ndarray, "rows samples"], given: Float[np.ndarray, "steps controls"]) -> Float[np.ndarray, "steps outputs"]:
            nonlocal state
            by_step = signals.reshape(rows, len(given), samples).swapaxes(0, 1)
            inputs = np.hstack([by_step.reshape(len(given), rows * samples), given])
            results = np.empty((len(given), outputs), np.float32)
            with usual_settings():
                for at in range(0, len(given), _MOST_STEPS):
                    some, filled = inputs[at : at + _MOST_STEPS], empty.copy()
                    filled[: len(some)] = some
                    state, out = compiled(state, filled, np.int32(len(some)))
                    results[at : at + _MOST_STEPS] = np.asarray(out)[: len(some)]
            return results

        return run

    # The first call compiles, and the second sets up the fast path.
    warm = start()
    for _ in range(2):
        warm(np.zeros((rows, samples), np.float32), np.zeros((1, controls), np.float32))
    return Compiled(sizes, start)
