"""The training loop: files, clocks and printing around the pure step."""

import contextlib
import functools
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict
from tqdm.auto import tqdm

from nkf_jax.backends.c.compiler import can_build
from nkf_jax.backends.jax.xla import compiler_options
from nkf_jax.data import manifest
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
from nkf_jax.training.journal import Journal, OnValidation
from nkf_jax.training.parents import Parents
from nkf_jax.training.schema import FREE_KEYS, comparable
from nkf_jax.training.step import StepMetrics, init_state
from nkf_jax.training.tasks.echo import EchoTask
from nkf_jax.training.tasks.noise import NoiseTask
from nkf_jax.training.tasks.task import VALIDATION, Task, Validator
from nkf_jax.training.tasks.voice import VoiceTask
from nkf_jax.training.weights_file import CORPORA_NAME, ORIGIN_NAME, WeightsFile, blended
from nkf_jax.weights import migrate
from nkf_jax.weights.archive import Model
from nkf_jax.weights.load import check_model


def run(
    config: ConfigDict,
    workdir: Path,
    scenes: SceneSource | None,
    on_validation: OnValidation | None,
    given: Mapping[str, Model],
) -> Model:
    """Trains one task to its last step. `given` are the models that its config's keys stand for."""
    settings = workdirs.plain(config) | {migrate.VERSION_KEY: migrate.CONFIG_VERSION}

    def on(backend: str) -> Model:
        chosen = ConfigDict(config.to_dict() | {"backend": backend})
        return _train(chosen, settings, workdir, scenes, on_validation, given)

    try:
        return on(_chosen_backend(config.backend))
    except BuildError as error:
        if config.backend != "auto":
            raise
        print(f"notice: training on JAX, since {error}", file=sys.stderr)
        return on("jax")


def _changes(settings: dict[str, Any], workdir: Path) -> list[str]:
    """Of those that a run allows."""
    if not (path := workdir / workdirs.CONFIG_NAME).exists():
        return []
    workdirs.require_kind(workdir, "model")
    stored = comparable(migrate.stored(workdirs.read_json(path)))
    return workdirs.require_same(path, stored, comparable(settings), FREE_KEYS)


def _require_same_corpora(corpora: dict[str, str], path: Path) -> None:
    """The root may have moved, so it is known by what it holds."""
    stored = workdirs.read_json(path) if path.exists() else {}
    if others := sorted(name for name in stored | corpora if stored.get(name) != corpora.get(name)):
        raise InputError(
            f"data.root: {', '.join(others)} is not as when {path.parent} began: "
            "use another workdir, or the root that it began with"
        )


def _train(
    config: ConfigDict,
    settings: dict[str, Any],
    workdir: Path,
    scenes: SceneSource | None,
    on_validation: OnValidation | None,
    given: Mapping[str, Model],
) -> Model:
    leader, resumes = jax.process_index() == 0, checkpoints.exist(workdir)
    parents = Parents(config, workdir, resumes, given)
    behind = VoiceTask if config.task == "voice" else NoiseTask
    is_echo = config.task == "echo"
    task = EchoTask(config) if is_echo else behind(config, parents.model("data.canceller"))
    begin = jax.jit(functools.partial(init_state, task), compiler_options=compiler_options(True))
    if not count_values((state := begin()).params):
        raise InputError(f"model.filter: {config.model.filter} has nothing to train")
    try:
        check_model(task.exported(jax.device_get(state.params), {}))
    except InputError as error:
        raise InputError(f"model, with after_training: {error}") from error
    if (config.init_from or "init_from" in given) and not resumes:
        state = begin(parents.params("init_from", task.part, state.params, config.init_strict))
    other = parents.params("blend.model", task.part, state.params) if config.blend.share else None
    training, held_out = make_samplers(config.data, scenes)
    # The same for every seed, so that runs can be compared.
    count, samples = config.validation.scenes, round(config.validation.seconds * SCENE_RATE)
    validate = task.validator([held_out((VALIDATION, n), samples) for n in range(count)])
    root = config.data.root
    corpora = {x.folder: manifest.digest(Path(root, x.folder)) for x in manifest.present(root)}
    if leader and not (root or config.data.speech or scenes):
        print("data.speech is empty: training on the built-in speech-like signals", file=sys.stderr)
    for notice in manifest.notices(root) * leader:
        print(f"notice: {notice}", file=sys.stderr)

    with contextlib.ExitStack() as stack:
        if leader:
            stack.enter_context(workdirs.exclusive(workdir))
        changes = _changes(settings, workdir)
        if resumes:
            _require_same_corpora(corpora, workdir / CORPORA_NAME)
        store, mesh = stack.enter_context(checkpoints.open_checkpoints(workdir)), meshes.data_mesh()
        fresh = Snapshot(state, Best(state.step, jax.numpy.float32(np.inf), state.params))
        snapshot = checkpoints.restore(store, meshes.replicate(mesh, fresh))
        if (start := int(snapshot.train.step)) > config.steps:
            raise InputError(f"{workdir} is already at step {start}, past steps={config.steps}")
        journal = weights = None
        if leader:
            weights = WeightsFile(task, settings, workdir, snapshot.best, other)
            parents.keep()
            if corpora or (workdir / CORPORA_NAME).exists():
                workdirs.write_json(workdir / CORPORA_NAME, corpora)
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
        best = _run(task, snapshot, mesh, feed, validate, keep, journal)
    return weights.model(best) if weights else task.exported(blended(task, best, other), {})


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
) -> Best:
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
    return best


def _averages(recent: list[StepMetrics]) -> dict[str, float]:
    finite = [(float(m.loss), float(m.gradient_norm)) for m in recent if m.finite]
    loss, norm = np.mean(finite or [(np.nan, np.nan)], axis=0)
    return {"loss": float(loss), "gradient_norm": float(norm)}
