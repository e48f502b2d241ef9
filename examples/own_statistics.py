"""Changes `default`'s statistics network, and tests whether that helps.

    python own_statistics.py WORKDIR [STEPS [CORPORA]]

It trains the change and its baseline from two seeds each, both from the shipped weights.
WORKDIR/scores then has the paired table, `table.md` or `table.tex`, and the figure, `erle.png`.
CORPORA is a folder from `nkf-jax download corpora`. With none, built-in signals serve.
It needs the extras `sweep` and `eval`.
"""

import sys

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

import nkf_jax


class HearsThePath(nn.Module):
    """Corrects the usual statistics, from how the path and its variance lie over the taps."""

    hidden: int = 8

    @nn.nowrap
    def initial_memory(self) -> Array:
        return jnp.zeros(self.hidden)

    @nn.compact
    def __call__(
        self, memory: Array, features: Array, usual: Array, path_power: Array, path_variance: Array
    ) -> tuple[Array, Array]:
        shape = 0.1 * jnp.log(jnp.concatenate([path_power, abs(path_variance)]) + 1e-6)
        memory, x = nn.GRUCell(self.hidden)(memory, jnp.concatenate([features, shape]))
        # It starts as no change at all.
        return memory, usual + nn.Dense(6, kernel_init=nn.initializers.zeros)(x)


nkf_jax.register("statistics", "hears_the_path", HearsThePath)


def main(workdir: str, steps: str = "400", corpora: str = "") -> None:
    is_brief = int(steps) < 20
    stage = {"start": 0, "seconds": 0.512 if is_brief else 4.096, "scenes": 8, "bins": 128}
    stage |= {"loss_power": 0.3, "headset_share": 0.05}
    recipe = {
        "base": "default",
        "init_from": "default",
        "phases": (),
        "model": nkf_jax.load("default").config,
        "steps": int(steps),
        "data.root": corpora,
        "data.stereo.every": 0,
        "curriculum": {key: (value,) for key, value in stage.items()},
        "optimizer.learning_rate": 1e-3,
        "optimizer.warmup_steps": int(steps) // 20,
        "validation.scenes": 2 if is_brief else 16,
        "validation.seconds": stage["seconds"],
        "backend": "jax" if is_brief else "auto",
        "quick_compile": is_brief,
    }
    rows = []
    for name, change in (("usual", {}), ("mine", {"model.statistics": {"name": "hears_the_path"}})):
        sweep = {"base": recipe | change, "seeds": (0, 1), "stack": 2}
        nkf_jax.sweep(sweep, f"{workdir}/{name}")
        rows += [f"{name}={workdir}/{name}/trial_{seed:03d}" for seed in range(2)]

    # For a paper, give speech that was not trained on as `far` and `near`.
    scenes = {"subsets": ("FST-EPC", "DT"), "rooms": "decaying", "scenes": 2 if is_brief else 40}
    nkf_jax.evaluate({"rows": rows, "baseline": "usual", "synthetic": scenes}, f"{workdir}/scores")


if __name__ == "__main__":
    main(*sys.argv[1:])
