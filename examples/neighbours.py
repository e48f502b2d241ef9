"""Does a gain network gain from hearing the bins beside its own?

    python neighbours.py WORKDIR [STEPS [SPEECH [TEST_SPEECH]]]

It trains a small neural Kalman filter with and without them, from three seeds each. Both see whole
spectra, so the neighbours are true ones. docs/research.md has the result.
"""

import sys
import types
from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

import nkf_jax

TAPS, HIDDEN = 4, 12


class StepSizes(nn.Module):
    @nn.compact
    def __call__(self, memory: Array, features: Array) -> tuple[Array, Array]:
        memory, x = nn.GRUCell(HIDDEN)(memory, nn.relu(nn.Dense(HIDDEN)(features)))
        return memory, nn.sigmoid(nn.Dense(TAPS)(x) - 1)


def power(x: Array) -> Array:
    return x.real**2 + x.imag**2


def build(layout: Any, reach: int = 1) -> Any:
    """`reach` is the distance to the neighbours. At 0, it hears its own bin three times."""
    network: Any = StepSizes()
    bins = layout.bins

    def init() -> tuple:
        return *[jnp.zeros((bins, TAPS), complex)] * 2, jnp.zeros((bins, HIDDEN))

    def step(params: Any, state: tuple, ref: Array, mic: Array) -> tuple[tuple, Array]:
        taps, path, memory = state
        taps = jnp.concatenate([ref[0][:, None], taps[:, :-1]], axis=1)
        echo, energy = jnp.sum(taps * path, axis=1), jnp.sum(power(taps), axis=1)
        error = mic[0] - echo
        own = 0.2 * jnp.log(jnp.stack([energy, *map(power, (mic[0], echo, error))], axis=1) + 1e-4)
        padded = jnp.pad(own, ((reach, reach), (0, 0)))
        heard = jnp.concatenate([padded[:bins], own, padded[2 * reach :]], axis=1)
        memory, sizes = network.apply({"params": params}, memory, heard)
        gain = sizes * taps.conj() / (energy + 1e-2)[:, None]
        path = path + gain * error[:, None]
        return (taps, path, memory), mic[0] - jnp.sum(taps * path, axis=1)

    def init_params(key: Array) -> Any:
        return network.init(key, init()[2], jnp.zeros((bins, 12)))["params"]

    return types.SimpleNamespace(init=init, step=step, init_params=init_params)


nkf_jax.register("spectrum_filter", "step_sizes", build)


def main(workdir: str, steps: str = "600", speech: str = "", test_speech: str = "") -> None:
    recipe = {
        "base": "smoke",
        "model": {"filter": "step_sizes", "window": 1024, "hop": 256, "reach": 1},
        "steps": int(steps),
        "data.speech": speech,
        "data.pool": 16,
        "data.reuse": 2,
        "curriculum.seconds": (2.0,),
        "curriculum.scenes": (1,),
        "optimizer.decay_steps": 0,
        "optimizer.learning_rate": 0.01,
        "validation.every": int(steps),
        "validation.keeps": "last",
        "checkpoint_every": 200,
        "quick_compile": False,
    }
    grid = (("model.reach", (0, 1)),)
    nkf_jax.sweep({"base": recipe, "grid": grid, "seeds": (0, 1, 2), "stack": 3}, workdir)
    rows = [f"{'with' if n > 2 else 'without'}={workdir}/trial_{n:03d}" for n in range(6)]
    scenes = {
        "far": test_speech,
        "near": test_speech,
        "subsets": ("DT",),
        "scenes": int(steps) // 15 + 2,
    }
    nkf_jax.evaluate(
        {"rows": rows, "baseline": "without", "synthetic": scenes}, f"{workdir}/scores"
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
