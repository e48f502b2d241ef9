"""One worker of a sweep. Any number may run at once."""

import contextlib
import functools
import os
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from nkf_jax.errors import InputError, first_line
from nkf_jax.files import workdirs
from nkf_jax.files.places import Place, is_url
from nkf_jax.files.storage import make_folder
from nkf_jax.filters.protocol import count_values
from nkf_jax.training import journal, loop, phases
from nkf_jax.training import mesh as meshes
from nkf_jax.training.devices import announce_devices, check_devices
from nkf_jax.training.run import Trial
from nkf_jax.training.schema import PART_BY_TASK, comparable, completed
from nkf_jax.training.stacks import program_of
from nkf_jax.training.sweeps.results import COLUMNS, summarise
from nkf_jax.training.sweeps.space import Space, sweep_settings
from nkf_jax.training.sweeps.study import METRICS, Study
from nkf_jax.training.weights_file import check_trained
from nkf_jax.weights import migrate
from nkf_jax.weights.load import part_of

_RESULT = "result.json"
_STATES = {"done": "COMPLETE", "pruned": "PRUNED"}
_POLL_SECONDS = 1.0
_MOST_DEATHS = 3
"""In a row, as this worker sees them. A trial may itself be what kills its workers."""


def _comparable(settings: dict[str, Any]) -> dict[str, Any]:
    own = sweep_settings(settings)
    free = {"grace_seconds": None, "stack": bool(own["stack"])}
    return own | free | {"base": comparable(settings["base"])}


def planned(config: ConfigDict) -> tuple[ConfigDict, Space]:
    whole = ConfigDict(sweep_settings(config) | {"base": config.base})
    return whole, Space(whole)


def prepare(
    config: ConfigDict, workdir: Place, index: int | None = None
) -> tuple[ConfigDict, Space, dict[str, Any]]:
    """Checks the sweep, and ties the workdir to it. Also returns what the workdir holds."""
    if is_url(workdir):
        raise InputError("a sweep's workers need locks, so its workdir cannot be a URL")
    whole, space = planned(config)
    path, settings = workdir / workdirs.CONFIG_NAME, workdirs.plain(config)
    if index is not None and not 0 <= index < len(space.fixed):
        raise InputError(f"--index must be from 0 to {len(space.fixed) - 1}, not {index}")
    if not path.exists():
        settings["base"].setdefault(migrate.VERSION_KEY, migrate.CONFIG_VERSION)
        workdirs.write_json(make_folder(workdir) / path.name, settings)
    stored = migrate.stored(workdirs.read_json(path))
    workdirs.require_same(path, _comparable(stored), _comparable(settings))
    return whole, space, stored


def sweep(
    config: ConfigDict, workdir: Place, index: int | None = None, storage: str | None = None
) -> None:
    """Runs trials until none is left, and waits for other workers' in case one of them dies."""
    # Workers may share a GPU, and JAX would otherwise take most of its memory at once.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    config, space, stored = prepare(config, workdir, index)
    meshes.join_hosts(completed(config.base).distributed)
    announce_devices()
    study = Study(config, workdir, storage)
    if storage:
        study.require_same(stored, _comparable)
    wanted = range(len(space.fixed)) if index is None else [index]
    before, busy = study.latest(), set[int]()
    for number, trial in before.items():
        if _stored_result(_folder(workdir, number))["status"] in _STATES:
            check_trained(_folder(workdir, number), space.config(trial.user_attrs["params"]))
    programs = [program_of(space.config(params)) for params in space.fixed]

    def is_open(number: int, last: Any) -> bool:
        if last is None or last.state.name == "WAITING":
            return True
        if last.state.name != "FAIL":
            # Without a database, deleting a trial's folder runs it again.
            return last.state.is_finished() and not (storage or _folder(workdir, number).exists())
        first = before[number].user_attrs["attempt"] if number in before else -1
        attempts = last.user_attrs["attempt"] - first
        return attempts == 0 or ("result" not in last.user_attrs and attempts < _MOST_DEATHS)

    while True:
        study.fail_the_dead()
        latest = study.latest()
        if todo := [n for n in wanted if n not in busy and is_open(n, latest.get(n))]:
            alike = [n for n in todo if programs[n] == programs[todo[0]]][: config.stack or 1]
            busy |= _attempt(space, study, {n: latest.get(n) for n in alike}, workdir)
            _publish(space, study, workdir)
        elif any(latest[n].state.name == "RUNNING" for n in wanted if n in latest):
            time.sleep(_POLL_SECONDS)
        else:
            break
    results = _publish(space, study, workdir)
    if failed := [n for n in wanted if n not in busy and results[n]["status"] not in _STATES]:
        raise InputError(f"{workdir / 'results.csv'}: trials {failed} failed")


def _folder(workdir: Path, number: int) -> Path:
    return workdir / f"trial_{number:03d}"


def _stored_result(folder: Path) -> dict[str, Any]:
    path = folder / _RESULT
    return workdirs.read_json(path) if path.exists() else {"status": "pending"}


def _attempt(space: Space, study: Study, last: dict[int, Any], workdir: Path) -> set[int]:
    """Returns the trials in whose folders a process outside the sweep is working."""
    stacks: dict[str, list[tuple[Any, Trial]]] = {}
    busy = set()
    with contextlib.ExitStack() as alive:
        for wanted, attempt in last.items():
            if not (trial := study.claim(wanted, space.fixed[wanted], attempt)):
                continue
            alive.enter_context(study.alive(trial))
            trial.set_user_attr("params", params := space.suggest(trial))
            folder = _folder(workdir, number := trial.user_attrs["trial"])
            if (result := _stored_result(folder))["status"] in _STATES:
                _finish(study, trial, result)
                continue
            chosen, config = space.overrides(params), space.config(params)
            print(f"trial {number} of 0 to {len(space.fixed) - 1}: {chosen}", file=sys.stderr)
            report = functools.partial(_report, study, trial, config.steps)
            run = Trial(config, folder, report, workdir)
            stacks.setdefault(program_of(config), []).append((trial, run))
        for stack in stacks.values():
            trials, runs = zip(*stack, strict=True)
            for trial, run, outcome in zip(trials, runs, _train(runs, study), strict=True):
                if isinstance(outcome, Exception):
                    print(f"skipped: {run.workdir}: {outcome}", file=sys.stderr)
                    busy.add(trial.user_attrs["trial"])
                else:
                    workdirs.write_json(make_folder(run.workdir) / _RESULT, outcome)
                    _finish(study, trial, outcome)
    return busy


def _finish(study: Study, trial: Any, result: dict[str, Any]) -> None:
    trial.set_user_attr("result", result)
    worst = float("inf") * (1 if METRICS[study.metric] == "minimize" else -1)
    value = worst if result.get(study.metric) is None else result[study.metric]
    state = _STATES.get(result["status"], "FAIL")
    study.finish(trial, state, value if state == "COMPLETE" else None)


def _report(study: Study, trial: Any, steps: int, step: int, record: dict[str, float]) -> None:
    trial.report(record[study.metric], step)
    if step < steps and trial.should_prune():
        raise study.optuna.TrialPruned


def _train(runs: Sequence[Trial], study: Study) -> list[dict[str, Any] | Exception]:
    """A trial that another process has is given as the error that says so."""
    try:
        runs = [run._replace(config=phases.prepared(run.config)) for run in runs]
        outcomes = loop.run_stack(runs, (None, None), {})
    except Exception as error:  # whatever one stack does, the others go on
        outcomes = [error] * len(runs)
    return [_result(run, outcome, study) for run, outcome in zip(runs, outcomes, strict=True)]


def _result(run: Trial, outcome: Any, study: Study) -> dict[str, Any] | Exception:
    try:
        if isinstance(outcome, Exception):
            raise outcome
        if run.config.phases:
            phases.train(run.config, run.workdir)
        model = part_of(outcome, PART_BY_TASK[run.config.task])
        records = workdirs.read_records(run.workdir / journal.NAME)
        if not (step := model.provenance["step"]):
            raise InputError("its validation loss was never finite")
        (best,) = (record for record in records if record["step"] == step)
        result = best | {"status": "done", "parameters": count_values(model.params)}
    except study.optuna.TrialPruned:
        result = workdirs.read_records(run.workdir / journal.NAME)[-1] | {"status": "pruned"}
    except (workdirs.BusyError, study.optuna.exceptions.UpdateFinishedTrialError) as error:
        return error
    except Exception as error:
        # If this worker's device is at fault, it ends here, and another takes the trial.
        check_devices()
        result = {"status": "failed", "error": f"{type(error).__name__}: {first_line(error)}"}
        print(f"failed: {result['error']}", file=sys.stderr)
    return {name: result[name] for name in COLUMNS if name in result}


def _publish(space: Space, study: Study, workdir: Path) -> list[dict[str, Any]]:
    """Writes the table again if another worker finished a trial meanwhile."""

    def known() -> list[tuple[Any, Any]]:
        attrs = {number: trial.user_attrs for number, trial in study.latest().items()}
        return [
            (
                space.overrides(attrs.get(number, {}).get("params", fixed)),
                attrs.get(number, {}).get("result") or _stored_result(_folder(workdir, number)),
            )
            for number, fixed in enumerate(space.fixed)
        ]

    written = None
    while (now := known()) != written:
        summarise([plan for plan, _ in now], [result for _, result in now], workdir)
        written = now
    return [result for _, result in now]
