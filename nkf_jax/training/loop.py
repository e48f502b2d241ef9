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
from nkf_jax.backends.errors import BuildError
from nkf_jax.backends.jax.options import compiler_options
from nkf_jax.data.sampler import make_samplers
from nkf_jax.data.scenes import SceneSource
from nkf_jax.errors import InputError
from nkf_jax.files import workdirs
from nkf_jax.filters.protocol import Params, count_values
from nkf_jax.training import checkpoints, versions
from nkf_jax.training import mesh as meshes
from nkf_jax.training.batches import Batch, Batches, prefetch
from nkf_jax.training.checkpoints import Best, Snapshot
from nkf_jax.training.checks import check_config
from nkf_jax.training.defaults import FREE_KEYS, completed, with_defaults
from nkf_jax.training.journal import Journal, OnValidation
from nkf_jax.training.step import StepMetrics, init_state
from nkf_jax.training.validation import make_validator
from nkf_jax.training.weights_file import ORIGIN_NAME, WeightsFile, starting_point


def train(
    config: ConfigDict,
    workdir: Path,
    scenes: Any = None,
    on_validation: OnValidation | None = None,
) -> None:
    if scenes is not None and not callable(scenes):
        raise InputError(f"scenes must be a function, not {type(scenes).__name__}")
    config, stored = completed(config), workdir / workdirs.CONFIG_NAME
    config.scenes = getattr(scenes, "__name__", type(scenes).__name__) if scenes else ""
    version = (
        versions.stored_version(workdirs.read_json(stored)) if stored.exists() else versions.CURRENT
    )
    if stored.exists() and (old := versions.as_begun(config, workdirs.read_json(stored))):
        print(f"notice: {workdir} goes on with its recipe of release 0.{version}", file=sys.stderr)
        config = old
    config[versions.KEY] = version
    if "distributed" in config:
        meshes.join_hosts(config.distributed)
    check_config(config)
    settings, wanted = workdirs.plain(config), config.backend
    config.backend = _chosen_backend(wanted)
    try:
        _train(config, settings, workdir, scenes, on_validation)
    except BuildError as error:
        if wanted != "auto":
            raise
        print(f"notice: training on JAX, since {error}", file=sys.stderr)
        config.backend = "jax"
        _train(config, settings, workdir, scenes, on_validation)


def _train(
    config: ConfigDict,
    settings: dict[str, Any],
    workdir: Path,
    scenes: SceneSource | None,
    on_validation: OnValidation | None,
) -> None:
    leader = jax.process_index() == 0
    begin = jax.jit(functools.partial(init_state, config), compiler_options=compiler_options(True))
    state, origin = begin(), None
    if not count_values(state.params):
        raise InputError(f"model.filter: {config.model.filter} has nothing to train")
    if config.init_from and not checkpoints.exist(workdir):
        params, origin = starting_point(config, state.params)
        state = begin(params)
    training, validation = make_samplers(config.data, scenes)
    validate = make_validator(config, validation)
    if leader and not (config.data.speech or scenes):
        print("data.speech is empty: training on the built-in speech-like signals", file=sys.stderr)

    with contextlib.ExitStack() as stack:
        if leader:
            stack.enter_context(workdirs.exclusive(workdir))
        workdirs.require_same(workdir / workdirs.CONFIG_NAME, settings, FREE_KEYS, with_defaults)
        store = stack.enter_context(checkpoints.open_checkpoints(workdir))
        mesh = meshes.data_mesh()
        fresh = Snapshot(state, Best(state.step, jax.numpy.float32(np.inf), state.params))
        snapshot = checkpoints.restore(store, meshes.replicate(mesh, fresh))
        start = int(snapshot.train.step)
        if start > config.steps:
            raise InputError(f"{workdir} is already at step {start}, past steps={config.steps}")
        journal = weights = None
        if leader:
            weights = WeightsFile(config, workdir, snapshot.best)
            workdirs.write_json(workdir / workdirs.CONFIG_NAME, settings)
            if origin:
                workdirs.write_json(workdir / ORIGIN_NAME, origin)
            # A kill can fall between a checkpoint and its export.
            weights.write(snapshot.best)
            journal = stack.enter_context(
                contextlib.closing(Journal(workdir, start, on_validation))
            )

        def keep(snapshot: Snapshot) -> None:
            checkpoints.save(store, snapshot)
            if weights:
                weights.write(snapshot.best)

        batches = Batches(config, training, jax.process_index(), jax.process_count())
        stack.callback(batches.close)
        feed = prefetch(batches, range(start, config.steps))
        _run(
            config,
            snapshot,
            mesh,
            stack.enter_context(contextlib.closing(feed)),
            validate,
            keep,
            journal,
        )


def _chosen_backend(wanted: str) -> str:
    one_cpu = jax.default_backend() == "cpu" and jax.device_count() == 1
    if wanted == "native" and not one_cpu:
        raise InputError("backend: native training runs on one CPU device: use auto or jax")
    return wanted if wanted != "auto" else "native" if one_cpu and can_build() else "jax"


def _run(
    config: ConfigDict,
    snapshot: Snapshot,
    mesh: jax.sharding.Mesh,
    feed: Iterator[Batch],
    validate: Callable[[Params], dict[str, float]],
    keep: Callable[[Snapshot], None],
    journal: Journal | None,
) -> None:
    state, best = snapshot
    start = int(state.step)
    step_function = meshes.compile_step(config, mesh)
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
