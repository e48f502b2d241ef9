"""`build` and `scenes`: a config's model and its simulator, for a training loop of your own."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from nkf_jax.data.sampler import make_samplers
from nkf_jax.data.scenes import Scene
from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.dsp.xla import compiler_options
from nkf_jax.errors import InputError
from nkf_jax.functional.model import Model, as_model
from nkf_jax.training.recipes import as_config
from nkf_jax.training.schema import completed
from nkf_jax.training.tasks.echo import EchoTask
from nkf_jax.weights.limits import check_sizes


def build(config: Any, seed: int = 0) -> Model:
    """The config's canceller, as from `load`, with the weights that `seed` begins from.

    Example:
        >>> build({"base": "paper", "model.taps": 6}).params["gain"]["bias"].shape
        (6,)
    """
    if (config := completed(as_config(config))).task != "echo":
        raise InputError(f"build makes a canceller, and this config's task is {config.task}")
    check_sizes(config.model.to_dict())
    task = EchoTask(config)
    params = jax.jit(task.init_params, compiler_options=compiler_options(True))(
        jax.random.key(seed)
    )
    return as_model(task.exported(params, {}), SCENE_RATE, 1, True, 0.0)


def scenes(config: Any, validation: bool = False) -> Callable[[np.random.Generator, int], Scene]:
    """The config's simulator. With `validation`, it has the speakers that training sets aside.

    Example:
        >>> scenes("smoke")(np.random.default_rng(0), 8000).mic.shape
        (8000,)
    """
    sampler = make_samplers(completed(as_config(config)).data)[validation]

    def simulated(rng: np.random.Generator, samples: int) -> Scene:
        return sampler((int(rng.integers(1 << 62)),), samples)

    return simulated
