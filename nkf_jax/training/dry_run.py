"""`--dry-run`: what a config would cost on this machine. It writes nothing."""

import contextlib
import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from ml_collections import ConfigDict

from nkf_jax.files import markup
from nkf_jax.filters.protocol import count_values
from nkf_jax.training import loop
from nkf_jax.training import mesh as meshes
from nkf_jax.training.batches import Batches
from nkf_jax.training.devices import announce_devices, chosen_backend
from nkf_jax.training.parents import Parents
from nkf_jax.training.phases import candidates, parents_in, phase_config, prepared
from nkf_jax.training.schema import PART_BY_TASK
from nkf_jax.training.step import init_state
from nkf_jax.training.tasks.task import Task, stages
from nkf_jax.weights.archive import Model


def _seconds(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def _cost(task: Task) -> tuple[Model, float, float, float]:
    """It times the last stage, and scales the others by their size."""
    config, each = task.config, stages(task.config)
    mesh, at = meshes.data_mesh(*config.curriculum.scenes), each[-1]["start"] + 1
    state = meshes.replicate(mesh, jax.jit(functools.partial(init_state, task))())
    with contextlib.closing(Batches(task, loop.samplers_for(config, (None, None))[0])) as batches:
        batch = meshes.shard_batch(mesh, batches(at))
        # So much later, every scene is new.
        making = _seconds(lambda: batches(at + 2 * config.data.pool * config.data.reuse))
    step = meshes.compile_step(task, mesh).lower(state, batch).compile()
    stepping = min(_seconds(lambda: step(state, batch)) for _ in range(3))
    making /= config.data.reuse
    seconds = max(stepping, making) if config.data.workers else stepping + making

    ends = [min(x, config.steps) for x in (*(stage["start"] for stage in each), config.steps)]
    sizes = [x["seconds"] * x["scenes"] * (x.get("bins") or config.model.hop) for x in each]
    steps = sum((b - a) * x / sizes[-1] for a, b, x in zip(ends, ends[1:], sizes, strict=False))
    used: Any = step.memory_analysis()
    memory = used.temp_size_in_bytes + used.argument_size_in_bytes + used.output_size_in_bytes
    return task.exported(jax.device_get(state.params), {}), memory, seconds, steps * seconds


def dry_run(config: ConfigDict, trials: int = 1) -> None:
    config, rows, total = prepared(config), [], 0.0
    phases = {config.task: config} | {name: phase_config(config, name) for name in config.phases}
    announce_devices()
    canceller: Model | None = None
    for name, phase in phases.items():
        if name in config.phases and candidates(config, name):
            continue
        part = PART_BY_TASK[phase.task]
        parents = Parents(phase, Path(), False, parents_in(canceller, part) if canceller else {})
        model, memory, step, whole = _cost(
            loop.make_task(phase, chosen_backend(phase.backend), parents)
        )
        canceller, total = canceller or model, total + whole
        count = count_values(model.params[part] if part else model.params)
        figures = f"{count:,}", f"{memory / 1e6:,.0f}", f"{1 / step:.3g}", f"{whole / 3600:.3g}"
        rows.append([name, f"{phase.steps:,}", *figures])
    header = ["Phase", "Steps", "Parameters", "Memory on a device (MB)", "Steps/s", "Hours"]
    print(markup.table([header, *rows]))
    what = f" for {trials} trials like the first, one after another" * (trials > 1)
    print(f"Expect {trials * total / 3600:.3g} hours{what}, and more to compile and validate.")
