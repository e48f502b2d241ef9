"""The training loop: files, clocks and printing around the pure step."""

import contextlib
import functools
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict
from tqdm.auto import tqdm

from nkf_jax.backends.c.compiler import can_build
from nkf_jax.backends.jax.xla import compiler_options
from nkf_jax.data.sampler import make_samplers
from nkf_jax.data.scenes import SceneSource
from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.errors import BuildError, InputError
from nkf_jax.files import workdirs
from nkf_jax.filters.protocol import count_values
from nkf_jax.training import checkpoints
from nkf_jax.training import mesh as meshes
from nkf_jax.training.batches import Batch, Batches, prefetch
from nkf_jax.training.checkpoints import Best, Snapshot
from nkf_jax.training.checks import check_config
from nkf_jax.training.journal import Journal, OnValidation
from nkf_jax.training.parents import Parents
from nkf_jax.training.schema import FREE_KEYS, comparable, completed
from nkf_jax.training.step import StepMetrics, init_state
from nkf_jax.training.tasks.echo import EchoTask
from nkf_jax.training.tasks.noise import NoiseTask
from nkf_jax.training.tasks.task import VALIDATION, Task, Validator
from nkf_jax.training.weights_file import ORIGIN_NAME, WeightsFile
from nkf_jax.weights import migrate
from nkf_jax.weights.load import check_model


def train(
    config: ConfigDict, workdir: Path, scenes: Any = None, on_validation: OnValidation | None = None
) -> None:
    if scenes is not None and not callable(scenes):
        raise InputError(f"scenes must be a function, not {type(scenes).__name__}")
    config = completed(config)
    config.scenes = getattr(scenes, "__name__", type(scenes).__name__) if scenes else ""
    meshes.join_hosts(config.distributed)
    check_config(config)
    settings = workdirs.plain(config) | {migrate.VERSION_KEY: migrate.CONFIG_VERSION}
    config.backend = _chosen_backend(config.backend)
    try:
        _train(config, settings, workdir, scenes, on_validation)
    except BuildError as error:
        if settings["backend"] != "auto":
            raise
        print(f"notice: training on JAX, since {error}", file=sys.stderr)
        config.backend = "jax"
        _train(config, settings, workdir, scenes, on_validation)


def _changes(settings: dict[str, Any], workdir: Path) -> list[str]:
    """Of those that a run allows."""
    if not (path := workdir / workdirs.CONFIG_NAME).exists():
        return []
    workdirs.require_kind(workdir, "model")
    stored = comparable(migrate.stored(workdirs.read_json(path)))
    return workdirs.require_same(path, stored, comparable(settings), FREE_KEYS)


def _train(
    config: ConfigDict,
    settings: dict[str, Any],
    workdir: Path,
    scenes: SceneSource | None,
    on_validation: OnValidation | None,
) -> None:
    leader, resumes = jax.process_index() == 0, checkpoints.exist(workdir)
    parents, is_echo = Parents(config, workdir, resumes), config.task == "echo"
    task = EchoTask(config) if is_echo else NoiseTask(config, parents.model("data.canceller"))
    begin = jax.jit(functools.partial(init_state, task), compiler_options=compiler_options(True))
    if not count_values((state := begin()).params):
        raise InputError(f"model.filter: {config.model.filter} has nothing to train")
    try:
        check_model(task.exported(jax.device_get(state.params), {}))
    except InputError as error:
        raise InputError(f"model, with after_training: {error}") from error
    if config.init_from and not resumes:
        state = begin(parents.params("init_from", task.denoises, state.params, config.init_strict))
    other = (
        parents.params("blend.model", task.denoises, state.params) if config.blend.share else None
    )
    training, held_out = make_samplers(config.data, scenes)
    # The same for every seed, so that runs can be compared.
    count, samples = config.validation.scenes, round(config.validation.seconds * SCENE_RATE)
    validate = task.validator([held_out((VALIDATION, n), samples) for n in range(count)])
    if leader and not (config.data.speech or scenes):
        print("data.speech is empty: training on the built-in speech-like signals", file=sys.stderr)

    with contextlib.ExitStack() as stack:
        if leader:
            stack.enter_context(workdirs.exclusive(workdir))
        changes = _changes(settings, workdir)
        store, mesh = stack.enter_context(checkpoints.open_checkpoints(workdir)), meshes.data_mesh()
        fresh = Snapshot(state, Best(state.step, jax.numpy.float32(np.inf), state.params))
        snapshot = checkpoints.restore(store, meshes.replicate(mesh, fresh))
        if (start := int(snapshot.train.step)) > config.steps:
            raise InputError(f"{workdir} is already at step {start}, past steps={config.steps}")
        journal = weights = None
        if leader:
            weights = WeightsFile(task, settings, workdir, snapshot.best, other)
            parents.keep()
            # A kill can fall between a checkpoint and its export.
            if not weights.is_up_to_date or any(x.startswith(("blend", "after_")) for x in changes):
                weights.write(snapshot.best)
            workdirs.write_json(workdir / workdirs.CONFIG_NAME, settings)
            if "init_from" in parents.records:
                workdirs.write_json(workdir / ORIGIN_NAME, parents.records["init_from"])
            journal = stack.enter_context(
                contextlib.closing(Journal(workdir, start, on_validation))
            )

        def keep(snapshot: Snapshot) -> None:
            checkpoints.save(store, snapshot)
            if weights:
                weights.write(snapshot.best)

        batches = Batches(task, training, jax.process_index(), jax.process_count())
        stack.callback(batches.close)
        feed = stack.enter_context(
            contextlib.closing(prefetch(batches, range(start, config.steps)))
        )
        _run(task, snapshot, mesh, feed, validate, keep, journal)


def _chosen_backend(wanted: str) -> str:
    one_cpu = jax.default_backend() == "cpu" and jax.device_count() == 1
    if wanted == "native" and not one_cpu:
        raise InputError("backend: native training runs on one CPU device: use auto or jax")
    return wanted if wanted != "auto" else "native" if one_cpu and can_build() else "jax"


def _run(
    task: Task,
    snapshot: Snapshot,
    mesh: jax.sharding.Mesh,
    feed: Iterator[Batch],
    validate: Validator,
    keep: Callable[[Snapshot], None],
    journal: Journal | None,
) -> None:
    (state, best), config = snapshot, task.config
    start = int(state.step)
    step_function = meshes.compile_step(task, mesh)
    if start == 0 and journal:
        journal.write(0, validate(jax.device_get(state.params)))
    recent: list[StepMetrics] = []
    shown: dict[str, float] = {}
    since, waited = time.perf_counter(), 0.0

    steps = range(start + 1, config.steps + 1)
    # A job's log file keeps every redraw.
    pause = 0.1 if sys.stderr.isatty() or "ipykernel" in sys.modules else 10
    bar = tqdm(
        steps, "training", config.steps, initial=start, mininterval=pause, disable=not journal
    )
    for step in bar:
        asked = time.perf_counter()
        batch = next(feed)
        waited += time.perf_counter() - asked
        state, metrics = step_function(state, meshes.shard_batch(mesh, batch))
        recent.append(metrics)

        last = step == config.steps
        record: dict[str, float] = {}
        if step % config.log_every == 0 or last:
            # Only here does the loop wait for the device.
            record = _averages(jax.device_get(recent))
            elapsed = time.perf_counter() - since
            record |= {
                "skipped_steps": int(state.skipped),
                "steps_per_second": len(recent) / elapsed,
                "data_wait_share": waited / elapsed,
            }
            recent, since, waited = [], time.perf_counter(), 0.0
        saves = step % config.checkpoint_every == 0 or last
        # The first checkpoint must have weights to export.
        if step % config.validation.every == 0 or last or (saves and not np.isfinite(best.loss)):
            record |= validate(jax.device_get(state.settled_params))
            to_beat = float(best.loss) if config.validation.keeps == "best" else np.inf
            if record["validation_loss"] < to_beat:
                loss = meshes.replicate(mesh, np.float32(record["validation_loss"]))
                best = Best(state.step, loss, state.settled_params)
        if record and journal:
            journal.write(step, record)
            shown |= {
                k: record[k] for k in ("loss", "skipped_steps", "validation_erle") if k in record
            }
            bar.set_postfix(shown, refresh=False)
        if saves:
            keep(Snapshot(state, best))


def _averages(recent: list[StepMetrics]) -> dict[str, float]:
    finite = [(float(m.loss), float(m.gradient_norm)) for m in recent if m.finite]
    loss, norm = np.mean(finite or [(np.nan, np.nan)], axis=0)
    return {"loss": float(loss), "gradient_norm": float(norm)}
