"""Runs a unit on JAX's default device, and buffers a stream there."""

import functools
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from nkf_jax.backends.jobs import Job
from nkf_jax.backends.traceable import traceable, usual_settings
from nkf_jax.dsp.xla import compiler_options
from nkf_jax.files.samples import Block
from nkf_jax.pipeline.units import Input
from nkf_jax.runtime.controls import ESTIMATE_SIZE, DelayEstimate, Meters
from nkf_jax.runtime.offline.look_ahead import track

_MOST_STEPS = 32
"""In one call: enough to hide the call's cost in a file."""


class JaxUnit:
    """Between calls the state is one vector, since each array that is passed costs time."""

    @usual_settings()
    def __init__(self, job: Job) -> None:
        self.sizes, init, step, given = traceable(job)
        self._shape = rows, samples = given.signals.shape
        self._outputs = jax.eval_shape(lambda given: step(init(), given)[1], given).size

        def steps(
            flat: Float[Array, " state"],
            inputs: Float[Array, "steps inputs"],
            count: Int[Array, ""],
        ) -> tuple[Array, Array]:
            def one(i: Any, carry: tuple[Any, Array]) -> tuple[Any, Array]:
                signals, rest = jnp.split(inputs[i], [rows * samples])
                state, out = step(carry[0], Input(signals.reshape(rows, samples), rest))
                return state, carry[1].at[i].set(out)

            start = ravel_pytree(init())[1](flat), jnp.zeros((_MOST_STEPS, self._outputs))
            state, out = lax.fori_loop(0, count, one, start)
            return ravel_pytree(state)[0], out

        first = jax.jit(lambda: ravel_pytree(init())[0], compiler_options=compiler_options(True))
        self._first = np.asarray(first())
        empty = np.zeros((_MOST_STEPS, rows * samples + given.controls.size), np.float32)
        jitted = jax.jit(steps, donate_argnums=0, compiler_options=compiler_options(looping=True))
        self._steps = jitted.lower(self._first, empty, np.int32(0)).compile()
        # The first calls of a compiled function set up its fast path.
        self.run(self.start(), np.zeros((rows, 2 * samples)), empty[:2, rows * samples :])

    def start(self) -> list[Any]:
        return [np.array(self._first)]

    def run(self, state: list[Any], signals: np.ndarray, controls: np.ndarray) -> np.ndarray:
        (rows, samples), count = self._shape, len(controls)
        by_step = (
            signals.reshape(rows, count, samples).swapaxes(0, 1).reshape(count, rows * samples)
        )
        inputs = np.hstack([by_step, controls], dtype=np.float32)
        inputs = np.pad(inputs, ((0, -count % _MOST_STEPS), (0, 0)))
        results = np.empty((len(inputs), self._outputs), np.float32)
        for at in range(0, count, _MOST_STEPS):
            some, steps = np.s_[at : at + _MOST_STEPS], np.int32(min(count - at, _MOST_STEPS))
            with jax.disable_jit(False):
                state[0], results[some] = self._steps(state[0], inputs[some], steps)
        return results[:count]


jax_unit = functools.lru_cache(maxsize=128)(JaxUnit)


class JaxLive:
    """An estimate holds from the hop that completes its block."""

    def __init__(self, clean: Any, tracker: Any, least_gain: float, state: Any = None) -> None:
        self._clean, self._tracker, self._least_gain = clean, tracker, least_gain
        self.state = state or SimpleNamespace(
            cleaning=clean.start(),
            tracking=tracker and tracker.start(),
            block=np.zeros((clean.sizes.ref_channels + 1, 0), np.float32),
            estimate=np.zeros((1, ESTIMATE_SIZE), np.float32),
            meters=np.zeros((1, len(Meters._fields)), np.float32),
            ready=np.zeros(clean.sizes.latency, np.float32),
            before_start=clean.sizes.lag,
        )

    def process(self, ref: Block, mic: Block, ending: bool = False) -> Block:
        state, hop, block = self.state, self._clean.sizes.hop, self._clean.sizes.block
        held, signals = state.block.shape[1], np.hstack([state.block, np.vstack([ref.T, mic.T])])
        hops, blocks = np.arange(held // hop, signals.shape[1] // hop), signals.shape[1] // block
        new = track(self._tracker, signals, state.tracking) if self._tracker else state.estimate
        estimates = np.vstack([state.estimate, np.broadcast_to(new, (blocks, ESTIMATE_SIZE))])
        latest, age = np.divmod(hops + 1, block // hop)
        remaining = held - hop * hops if ending else np.full(len(hops), hop)
        controls = np.c_[estimates[latest], age, remaining, np.full(len(hops), self._least_gain)]
        fresh = signals[:, held // hop * hop :][:, : hop * len(hops)]
        results = self._clean.run(state.cleaning, fresh, controls)
        out = np.concatenate([state.ready, results[:, :hop].ravel()[state.before_start :]])
        # A view would keep the whole chunk alive.
        state.block, state.ready = signals[:, blocks * block :].copy(), out[len(mic) :].copy()
        state.estimate, state.meters = (
            estimates[-1:],
            np.vstack([state.meters, results[:, hop:]])[-1:],
        )
        state.before_start = max(state.before_start - hop * len(hops), 0)
        return out[: len(mic), None]

    def shortcut(self, ref: Any, mic: Any) -> None:
        return None

    def readings(self) -> tuple[DelayEstimate, Meters]:
        return DelayEstimate(*self.state.estimate[0].tolist()), Meters(
            *self.state.meters[0].tolist()
        )
