"""One worker of a sweep. Any number may run at once."""

import sys
import time
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from nkf_jax.errors import InputError, first_line
from nkf_jax.files import workdirs
from nkf_jax.files.storage import make_folder
from nkf_jax.filters.protocol import count_values
from nkf_jax.training import journal
from nkf_jax.training.phases import train
from nkf_jax.training.schema import PART_BY_TASK, comparable
from nkf_jax.training.sweeps.results import COLUMNS, summarise
from nkf_jax.training.sweeps.space import Space, sweep_settings, trial_config
from nkf_jax.training.sweeps.study import METRICS, Study
from nkf_jax.weights import migrate
from nkf_jax.weights.load import load_model, part_of

_RESULT = "result.json"
_STATES = {"done": "COMPLETE", "pruned": "PRUNED"}
_POLL_SECONDS = 1.0
_MOST_DEATHS = 3
"""In a row, as this worker sees them. A trial may itself be what kills its workers."""


def _comparable(settings: dict[str, Any]) -> dict[str, Any]:
    return sweep_settings(settings) | {"base": comparable(settings["base"]), "grace_seconds": None}


def prepare(
    config: ConfigDict, workdir: Path, index: int | None = None
) -> tuple[ConfigDict, Space, dict[str, Any]]:
    """Checks the sweep, and ties the workdir to it. Also returns what the workdir holds."""
    whole = ConfigDict(sweep_settings(config) | {"base": config.base})
    space, path, settings = Space(whole), workdir / workdirs.CONFIG_NAME, workdirs.plain(config)
    if index is not None and not 0 <= index < len(space.fixed):
        raise InputError(f"--index must be from 0 to {len(space.fixed) - 1}, not {index}")
    if not path.exists():
        settings["base"].setdefault(migrate.VERSION_KEY, migrate.CONFIG_VERSION)
        workdirs.write_json(make_folder(workdir) / path.name, settings)
    stored = migrate.stored(workdirs.read_json(path))
    workdirs.require_same(path, _comparable(stored), _comparable(settings))
    return whole, space, stored


def sweep(
    config: ConfigDict, workdir: Path, index: int | None = None, storage: str | None = None
) -> None:
    """Runs trials until none is left, and waits for other workers' in case one of them dies."""
    config, space, stored = prepare(config, workdir, index)
    study = Study(config, workdir, storage)
    if storage:
        study.require_same(stored, _comparable)
    wanted = range(len(space.fixed)) if index is None else [index]
    before, busy = study.latest(), set[int]()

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
            if trial := study.claim(todo[0], space.fixed[todo[0]], latest.get(todo[0])):
                if not _attempt(config, space, study, trial, workdir):
                    busy.add(trial.user_attrs["trial"])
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


def _attempt(config: ConfigDict, space: Space, study: Study, trial: Any, workdir: Path) -> bool:
    """False if a process outside the sweep is working in the trial's folder."""
    number = trial.user_attrs["trial"]
    folder = _folder(workdir, number)
    with study.alive(trial):
        trial.set_user_attr("params", params := space.suggest(trial))
        result, overrides = _stored_result(folder), space.overrides(params)
        if result["status"] not in _STATES:
            print(f"trial {number} of 0 to {len(space.fixed) - 1}: {overrides}", file=sys.stderr)
            try:
                result = _train(trial_config(config.base, overrides), folder, study, trial)
            except workdirs.BusyError as error:
                print(f"skipped: {error}", file=sys.stderr)
                return False
            workdirs.write_json(make_folder(folder) / _RESULT, result)
        trial.set_user_attr("result", result)
        worst = float("inf") * (1 if METRICS[study.metric] == "minimize" else -1)
        value = worst if result.get(study.metric) is None else result[study.metric]
        state = _STATES.get(result["status"], "FAIL")
        study.finish(trial, state, value if state == "COMPLETE" else None)
    return True


def _train(config: ConfigDict, folder: Path, study: Study, trial: Any) -> dict[str, Any]:
    def report(step: int, record: dict[str, float]) -> None:
        trial.report(record[study.metric], step)
        if step < config.steps and trial.should_prune():
            raise study.optuna.TrialPruned

    try:
        train(config, folder, on_validation=report)
        model = part_of(load_model(folder, part := PART_BY_TASK[config.task]), part)
        records = workdirs.read_records(folder / journal.NAME)
        (best,) = (record for record in records if record["step"] == model.provenance["step"])
        result = best | {"status": "done", "parameters": count_values(model.params)}
    except study.optuna.TrialPruned:
        result = workdirs.read_records(folder / journal.NAME)[-1] | {"status": "pruned"}
    except workdirs.BusyError:
        raise
    except study.optuna.exceptions.UpdateFinishedTrialError as error:
        raise workdirs.BusyError(f"{folder}: another worker has taken this trial over") from error
    except Exception as error:  # whatever one trial does, the others go on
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
