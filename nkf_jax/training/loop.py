"""The training loop: clocks and printing around the pure step, for one trial or for a stack."""

import contextlib
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict
from tqdm.auto import tqdm

from nkf_jax.data import manifest
from nkf_jax.data.sampler import Sampler, make_samplers
from nkf_jax.data.scenes import Scene, SceneSource
from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.dsp.xla import compiler_options
from nkf_jax.errors import BuildError, InputError
from nkf_jax.filters.lookup import takes
from nkf_jax.filters.protocol import Params, count_values
from nkf_jax.training import checkpoints
from nkf_jax.training import mesh as meshes
from nkf_jax.training.batches import Batch, Batches, prefetch
from nkf_jax.training.devices import chosen_backend
from nkf_jax.training.parents import Parents
from nkf_jax.training.run import Run, Trial
from nkf_jax.training.stacks import Program, make_program
from nkf_jax.training.step import StepMetrics, TrainState, init_state
from nkf_jax.training.tasks.echo import EchoTask
from nkf_jax.training.tasks.noise import NoiseTask
from nkf_jax.training.tasks.task import VALIDATION, Task, Validator
from nkf_jax.training.tasks.voice import VoiceTask
from nkf_jax.weights.archive import Model
from nkf_jax.weights.load import check_model

OwnScenes = tuple[SceneSource | None, SceneSource | None]
"""For training, and for validation."""


def make_task(config: ConfigDict, backend: str, parents: Parents) -> Task:
    config = ConfigDict(config.to_dict() | {"backend": backend})
    if config.task == "echo":
        return EchoTask(config)
    behind = VoiceTask if config.task == "voice" else NoiseTask
    return behind(config, parents.model("data.canceller"))


def samplers_for(config: ConfigDict, scenes: OwnScenes) -> tuple[Sampler, Sampler]:
    if config.task != "echo" or not (wanted := takes(config.model.to_dict())).whole:
        return make_samplers(config.data, scenes)
    mics = wanted.mic_channels
    if wanted.ref_channels > 1 and scenes[0] and not scenes[1]:
        raise InputError("validation_scenes: give those too, since the scenes have more channels")
    return make_samplers(config.data, scenes, (wanted.ref_channels - mics + 1, mics))


def validation_scenes(config: ConfigDict, held_out: Sampler) -> list[Scene]:
    """The same for every seed, so that runs can be compared."""
    samples = round(config.validation.seconds * SCENE_RATE)
    return [held_out((VALIDATION, n), samples) for n in range(config.validation.scenes)]


def run(trial: Trial, scenes: OwnScenes, given: Mapping[str, Model]) -> Model:
    """Trains one task to its last step. `given` are the models that its config's keys stand for."""
    if isinstance(outcome := run_stack([trial], scenes, given)[0], Exception):
        raise outcome
    return outcome


def run_stack(
    trials: Sequence[Trial], scenes: OwnScenes, given: Mapping[str, Model]
) -> list[Model | Exception]:
    """A trial that fails, or that its `on_validation` stops, leaves the others to go on."""
    try:
        return _train(trials, chosen_backend(trials[0].config.backend), scenes, given)
    except BuildError as error:
        if trials[0].config.backend != "auto":
            raise
        print(f"notice: training on JAX, since {error}", file=sys.stderr)
        return _train(trials, "jax", scenes, given)


def _train(
    trials: Sequence[Trial], backend: str, scenes: OwnScenes, given: Mapping[str, Model]
) -> list[Model | Exception]:
    parents = [
        Parents(x.config, x.workdir, checkpoints.exist(x.workdir), given, x.sweep) for x in trials
    ]
    tasks = [make_task(x.config, backend, own) for x, own in zip(trials, parents, strict=True)]
    task, config, quick = tasks[0], trials[0].config, compiler_options(True)
    init_params = jax.jit(task.init_params, compiler_options=quick)
    begin = jax.jit(lambda params: init_state(task, params), compiler_options=quick)
    if not count_values(params := init_params(jax.random.key(0))):
        raise InputError(f"model.filter: {config.model.filter} has nothing to train")
    try:
        check_model(task.exported(jax.device_get(params), {}))
    except InputError as error:
        raise InputError(f"model, with after_training: {error}") from error

    def first_params(own: Task, parents: Parents) -> Params:
        params = init_params(jax.random.key(own.config.seed))
        if parents.resumes or not (config.init_from or "init_from" in given):
            return params
        return parents.params("init_from", task, params, config.init_strict)

    training, held_out = samplers_for(config, scenes)
    validator = task.validator(validation_scenes(config, held_out))
    batches = Batches(task, training, jax.process_index(), jax.process_count())
    corpora, mesh = _corpora(config, scenes), meshes.data_mesh(*config.curriculum.scenes)
    if len(trials) == 1 and mesh.size < jax.device_count():
        print(f"notice: the scenes split evenly over {mesh.size} of the devices", file=sys.stderr)

    with contextlib.ExitStack() as stack:
        stack.callback(batches.close)
        if scenes[0]:
            # A fault in them is named before anything is written.
            batches(0)
        outcomes: list[Any] = []
        for trial, own, its in zip(trials, tasks, parents, strict=True):
            try:
                state = begin(first_params(own, its))
                outcomes.append(Run(trial, own, its, state, corpora, mesh, stack))
            except InputError as error:
                outcomes.append(error)
        runs, ended = [x for x in outcomes if isinstance(x, Run)], dict[Run, Exception]()
        if runs:
            configs = [x.config for x, run in zip(trials, outcomes, strict=True) if run in runs]
            program = make_program(tasks[outcomes.index(runs[0])], configs, validator, mesh)
            steps = range(min(run.start for run in runs), config.steps)
            feed = stack.enter_context(contextlib.closing(prefetch(batches, steps)))
            ended = _drive(config, runs, program, validator, feed)
        return [ended.get(x) or x.model() if isinstance(x, Run) else x for x in outcomes]


def _corpora(config: ConfigDict, scenes: OwnScenes) -> dict[str, str]:
    root, leads = config.data.root, jax.process_index() == 0
    if leads and not (root or config.data.speech or scenes[0]):
        print("data.speech is empty: training on the built-in speech-like signals", file=sys.stderr)
    for notice in manifest.notices(root) * leads:
        print(f"notice: {notice}", file=sys.stderr)
    return {x.folder: manifest.digest(Path(root, x.folder)) for x in manifest.present(root)}


def _drive(
    config: ConfigDict,
    runs: list[Run],
    program: Program,
    validator: Validator,
    feed: Iterator[Batch],
) -> dict[Run, Exception]:
    """Returns what ended any of the runs early."""
    ended: dict[Run, Exception] = {}
    state, start = program.join([run.first for run in runs]), min(run.start for run in runs)

    def validated(params: Params) -> list[dict[str, float]]:
        return [validator.summarise(*x) for x in program.apart(program.measure(params))]

    def note(step: int, records: list[dict[str, float]], state: TrainState, saves: bool) -> None:
        for run, record, own in zip(runs, records, program.apart(state), strict=True):
            if run not in ended and (run.start < step or run.start == 0):
                try:
                    run.note(step, record, own, saves)
                except Exception as error:  # such as a sweep's pruning
                    ended[run] = error

    if start == 0:
        note(0, validated(state.params), state, False)
    recent: list[StepMetrics] = []
    shown: dict[str, float] = {}
    since, waited = time.perf_counter(), 0.0
    # A job's log file keeps every redraw.
    pause = 0.1 if sys.stderr.isatty() or "ipykernel" in sys.modules else 10
    steps, is_quiet = range(start + 1, config.steps + 1), not runs[0].journal
    bar = tqdm(steps, "training", config.steps, initial=start, mininterval=pause, disable=is_quiet)
    for step in bar:
        # Only a wait that leaves the device idle is to count.
        jax.block_until_ready(recent[-1:])
        asked = time.perf_counter()
        batch = next(feed)
        waited += time.perf_counter() - asked
        state, metrics = program.step(state, batch, step - 1)
        recent.append(metrics)

        last, records = step == config.steps, [dict[str, float]() for _ in runs]
        if step % config.log_every == 0 or last:
            each, elapsed = program.apart((recent, state.skipped)), time.perf_counter() - since
            speed = {"steps_per_second": len(recent) / elapsed, "data_wait_share": waited / elapsed}
            records = [
                _averages(own[min(run.start - step, -1) :])
                | {"skipped_steps": int(skipped)}
                | speed
                for run, (own, skipped) in zip(runs, each, strict=True)
            ]
            recent, since, waited = [], time.perf_counter(), 0.0
        saves = step % config.checkpoint_every == 0 or last
        # The first checkpoint must have weights to export.
        is_first = saves and step <= config.checkpoint_every < config.validation.every
        if step % config.validation.every == 0 or last or is_first:
            records = [a | b for a, b in zip(records, validated(state.settled_params), strict=True)]
        if saves or records[0]:
            note(step, records, state, saves)
            shown |= {
                k: x
                for k, x in records[0].items()
                if k in ("loss", "skipped_steps", "validation_erle")
            }
            bar.set_postfix(shown, refresh=False)
        if len(ended) == len(runs):
            break
    return ended


def _averages(recent: list[StepMetrics]) -> dict[str, float]:
    finite = [(float(m.loss), float(m.gradient_norm)) for m in recent if m.finite]
    loss, norm = np.mean(finite or [(np.nan, np.nan)], axis=0)
    return {"loss": float(loss), "gradient_norm": float(norm)}
