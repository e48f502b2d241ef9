"""Data parallelism over one `data` axis, on one host or several."""

import functools
import math
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from ml_collections import ConfigDict

from nkf_jax.dsp.xla import compiler_options
from nkf_jax.errors import InputError
from nkf_jax.training.batches import Batch
from nkf_jax.training.step import train_step
from nkf_jax.training.tasks.task import Task


def join_hosts(config: ConfigDict) -> None:
    """Opt-in. Settings left at their defaults are detected by JAX, on Cloud TPU or Slurm."""
    if config.enabled and not jax.distributed.is_initialized():
        try:
            jax.distributed.initialize(
                config.coordinator or None,
                config.processes or None,
                config.process if config.process >= 0 else None,
                # An explicit loopback coordinator should not listen on other interfaces.
                coordinator_bind_address=(
                    config.coordinator if config.coordinator.startswith("127.") else None
                ),
                cluster_detection_method=(
                    "deactivate" if config.coordinator and config.processes else None
                ),
            )
        except (ValueError, RuntimeError) as error:
            raise InputError(f"distributed: {' '.join(str(error).split())}") from error


def data_mesh(*counts: int) -> Mesh:
    """Of as many devices as split each of the counts evenly."""
    devices, common = jax.devices(), math.gcd(*counts)
    size = max(n for n in range(1, len(devices) + 1) if common % n == 0)
    return Mesh(np.array(devices[:size]), ("data",))


def place(mesh: Mesh, tree: Any, *axes: str) -> Any:
    sharding = NamedSharding(mesh, PartitionSpec(*axes))
    return jax.tree.map(
        lambda x: jax.make_array_from_process_local_data(sharding, np.asarray(x)), tree
    )


def replicate(mesh: Mesh, tree: Any) -> Any:
    return place(mesh, tree)


def shard_batch(mesh: Mesh, batch: Batch) -> Batch:
    """Joins every host's scenes into one batch, split over the devices."""
    return Batch(place(mesh, batch.scenes, "data"), replicate(mesh, batch.loss_power))


def compile_step(task: Task, mesh: Mesh) -> jax.stages.Wrapped:
    return jax.jit(
        functools.partial(train_step, task, mesh=mesh),
        out_shardings=NamedSharding(mesh, PartitionSpec()),
        compiler_options=compiler_options(task.config.quick_compile),
    )
