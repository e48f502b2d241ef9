"""Trials that differ only in their first weights and in some numbers train as one program."""

import functools
import json
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from flax.traverse_util import flatten_dict
from jax.sharding import Mesh
from jaxtyping import Array
from ml_collections import ConfigDict

from nkf_jax.dsp.xla import compiler_options
from nkf_jax.filters.protocol import choose
from nkf_jax.training import mesh as meshes
from nkf_jax.training.batches import Batch
from nkf_jax.training.step import StepMetrics, TrainState, train_step
from nkf_jax.training.tasks.task import Numbers, Task, Validator, stacked

_TRACED = (
    "optimizer.learning_rate", "optimizer.final_share", "optimizer.clip_norm", "noise_start.scale",
    "loss.",
)  # fmt: skip


def _numbers(config: ConfigDict) -> dict[str, float]:
    """Adam has another state with no decay than with some."""
    flat = flatten_dict(config.to_dict(), sep=".")
    keys = (*_TRACED, *["optimizer.weight_decay"] * bool(config.optimizer.weight_decay))
    return {key: x for key, x in flat.items() if key.startswith(keys) and isinstance(x, float)}


def program_of(config: ConfigDict) -> str:
    """Equal for trials that can share a stack."""
    free = [*_numbers(config), *["seed"] * (config.data.seed >= 0)]
    return json.dumps(flatten_dict(config.to_dict(), sep=".") | dict.fromkeys(free), sort_keys=True)


def differing(configs: Sequence[ConfigDict]) -> Numbers:
    each = list(map(_numbers, configs))
    columns = {key: np.array([numbers[key] for numbers in each], np.float32) for key in each[0]}
    return {key: x for key, x in columns.items() if len(set(x)) > 1}


def stack_step(
    task: Task, state: TrainState, numbers: Numbers, batch: Batch, step: Array
) -> tuple[TrainState, StepMetrics]:
    """A trial whose checkpoint is further on than the others' waits for them."""

    def one(old: TrainState, own: Numbers) -> tuple[TrainState, StepMetrics]:
        new, metrics = train_step(task.with_numbers(own), old, batch)
        return choose(old.step == step, new, old), metrics

    return jax.vmap(one)(state, numbers)


class Program(NamedTuple):
    """The train step and validation of one trial, or of a stack."""

    join: Callable[[list[TrainState]], TrainState]
    step: Callable[[TrainState, Batch, int], tuple[TrainState, StepMetrics]]
    measure: Callable[[Any], tuple]
    apart: Callable[[Any], list[Any]]
    """Each trial's share of a result, on the host."""


def make_program(
    task: Task, configs: Sequence[ConfigDict], validator: Validator, mesh: Mesh
) -> Program:
    """One trial splits its scenes over the devices, and a stack its trials."""
    jit = functools.partial(jax.jit, compiler_options=compiler_options(task.config.quick_compile))
    if len(configs) == 1:
        step, measure = meshes.compile_step(task, mesh), jit(validator.measure)
        return Program(
            lambda states: meshes.replicate(mesh, states[0]),
            lambda state, batch, _: step(state, meshes.shard_batch(mesh, batch)),
            lambda params: measure(jax.device_get(params), {}, validator.given),
            lambda tree: [jax.device_get(tree)],
        )
    mesh = meshes.data_mesh(len(configs))
    numbers = meshes.place(mesh, differing(configs), "data")
    steps, measures = (
        jit(functools.partial(stack_step, task)),
        jit(jax.vmap(validator.measure, (0, 0, None))),
    )

    def apart(tree: Any) -> list[Any]:
        tree = jax.device_get(tree)
        return [jax.tree.map(operator.itemgetter((n, ...)), tree) for n in range(len(configs))]

    return Program(
        lambda states: meshes.place(mesh, stacked(states), "data"),
        lambda state, batch, at: steps(state, numbers, meshes.replicate(mesh, batch), np.int32(at)),
        lambda params: measures(params, numbers, validator.given),
        apart,
    )
