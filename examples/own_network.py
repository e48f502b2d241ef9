"""A gain network and a loss of your own: registered, trained, scored and exported as C.

python own_network.py WORKDIR
"""

import sys
from typing import Any

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array

import nkf_jax
from nkf_jax.cli import main


class StepSize(nn.Module):
    """NLMS, whose step size in each bin comes from a GRU."""

    taps: int
    hidden: int

    @nn.nowrap
    def initial_memory(self) -> Array:
        return jnp.zeros(self.hidden)

    @nn.compact
    def __call__(self, memory: Array, features: Array) -> tuple[Array, Array]:
        memory, x = nn.GRUCell(self.hidden)(memory, jnp.log(jnp.abs(features) + 1e-3) / 3)
        ref = features[: self.taps]
        step_size = nn.sigmoid(nn.Dense(self.taps)(x))
        return memory, step_size * ref.conj() / (jnp.sum(jnp.abs(ref) ** 2) + 1e-3)


def log_error(out: Array, near: Array, floor: float) -> Array:
    return jnp.mean(jnp.log(jnp.mean(jnp.abs(out - near) ** 2, axis=0) + floor))


def noise_scene(rng: np.random.Generator, samples: int) -> Any:
    ref, near = 0.05 * rng.standard_normal((2, samples))
    echo = np.convolve(ref, rng.standard_normal(64) / 8)[:samples]
    return nkf_jax.Scene(ref, echo, near * rng.random() ** 2)


nkf_jax.register("network", "step_size", StepSize)
nkf_jax.register("loss", "log_error", log_error)

if __name__ == "__main__":
    workdir, network = sys.argv[1], {"name": "step_size", "hidden": 8}
    changes = {"model.network": network, "loss.name": "log_error", "backend": "auto"}
    config = {"base": "smoke", "curriculum.seconds": (1.0,), **changes}
    nkf_jax.train(config, workdir, scenes=noise_scene, validation_scenes=noise_scene)

    model, scene = nkf_jax.load(workdir), noise_scene(np.random.default_rng(0), 32000)
    left = model.apply(model.params, scene.ref, scene.mic) - scene.near
    print(f"ERLE: {10 * np.log10(scene.echo.var() / left.var()):.1f} dB")
    sys.exit(main(["export", "--format=c", f"--model={workdir}", f"--output={workdir}/c"]))
