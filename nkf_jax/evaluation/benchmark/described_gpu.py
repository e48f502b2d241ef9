"""Compiles with XLA's GPU compiler for an H100 that is only described. Nothing runs on one.

It needs JAX's CUDA plug-in and `ptxas`, which `make cuda` installs, and `JAX_PLATFORMS=cpu`.
"""

import functools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies
from ml_collections import ConfigDict

from nkf_jax.data.sampler import make_samplers
from nkf_jax.errors import InputError, first_line
from nkf_jax.evaluation.benchmark.timing import Table
from nkf_jax.functional import load
from nkf_jax.training.batches import Batches
from nkf_jax.training.recipes import as_config
from nkf_jax.training.stacks import stack_step
from nkf_jax.training.step import init_state, train_step
from nkf_jax.training.tasks.echo import EchoTask

_H100 = {
    "core_count": 132, "fpus_per_core": 128, "clock_rate_ghz": 1.98,
    "threads_per_warp": 32, "threads_per_block_limit": 1024, "threads_per_core_limit": 2048,
    "registers_per_block_limit": 1 << 16, "registers_per_core_limit": 1 << 16,
    "block_dim_limit_x": 2**31 - 1, "block_dim_limit_y": 65535, "block_dim_limit_z": 65535,
    "shared_memory_per_block": 48 << 10, "shared_memory_per_block_optin": 227 << 10,
    "shared_memory_per_core": 228 << 10, "l2_cache_size": 50 << 20,
    "device_memory_size": 79 << 30, "memory_bandwidth": 3_352_000_000_000,
}  # fmt: skip
_LAUNCH = re.compile(r" (fusion|custom-call|copy|fft)\(")
_CALLED = re.compile(
    r"branch_computations=\{(.*?)\}|(?:(?:true|false)_computation| call\(.*?to_apply)=([^\s,]+)"
)


class Compiled(NamedTuple):
    kernels: int
    """In a frame: those of the longest loops, forward and backward."""
    megabytes: float


@functools.cache
def _device() -> Any:
    facts = " ".join(f"{name}: {value}" for name, value in _H100.items())
    facts += " cuda_compute_capability { major: 9 }"
    text = f'platform_name: "CUDA" gpu_device_info {{ {facts} }}'
    try:
        return topologies.get_topology_desc(
            platform="cuda", target_config=text, topology="1x1x1"
        ).devices[0]
    except (RuntimeError, NotImplementedError) as error:
        raise InputError(
            f"XLA's GPU compiler is missing ({first_line(error)}): run make cuda"
        ) from error


def _kernels(text: str) -> int:
    bodies = dict(re.findall(r"(?ms)^%?([\w.-]+) \(.*?\{$(.*?)^\}", text))

    def whole(name: str) -> str:
        """With its branches."""
        names = re.findall(r"[\w.-]+", " ".join(map("".join, _CALLED.findall(bodies[name]))))
        return bodies[name] + "".join(map(whole, names))

    loops = dict(re.findall(r'body=%?([\w.-]+).*?"known_trip_count":\{"n":"(\d+)', text))
    frames = max(map(int, loops.values()))
    return sum(len(_LAUNCH.findall(whole(x))) for x, turns in loops.items() if int(turns) == frames)


def _compile(function: Callable[..., Any], *arguments: Any) -> Compiled:
    there = jax.sharding.SingleDeviceSharding(_device())
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there), arguments
    )
    compiled: Any = jax.jit(function).lower(*shapes).compile()
    return Compiled(
        _kernels(compiled.as_text()), compiled.memory_analysis().temp_size_in_bytes / 1e6
    )


def training(config: ConfigDict, trials: int = 1) -> Compiled:
    """The first stage. A stack's trials differ in their learning rates."""
    task = EchoTask(ConfigDict(config.to_dict() | {"backend": "jax"}))
    state = jax.eval_shape(functools.partial(init_state, task))
    batch = Batches(task, make_samplers(config.data)[0])(0)
    if trials == 1:
        return _compile(functools.partial(train_step, task), state, batch)
    states = jax.tree.map(lambda x: jax.ShapeDtypeStruct((trials, *x.shape), x.dtype), state)
    rates = {"optimizer.learning_rate": np.zeros(trials, np.float32)}
    return _compile(functools.partial(stack_step, task), states, rates, batch, np.int32(0))


def applying(name: str) -> Compiled:
    model, signal = load(name), np.zeros(128000, np.float32)
    return _compile(model.apply, model.params, signal, signal)


def compiled_table(stacks: ConfigDict) -> Table:
    rows = [["Compiled for an H100", "Kernels a frame", "Scratch memory (MB)"]]
    for name, trials in stacks.items():
        each = {
            "apply, 8 s": applying(name),
            "train step": training(as_config(name)),
            f"stack of {trials}": training(as_config(name), trials),
        }
        rows += [
            [f"{name}: {what}", f"{x.kernels}", f"{x.megabytes:.0f}"] for what, x in each.items()
        ]
    return rows
