"""Trains many variations of one config, each in a workdir of its own."""

import itertools
import json
import sys
from pathlib import Path
from typing import Any

import filelock
import numpy as np
from ml_collections import ConfigDict

from nkf_jax.errors import InputError, first_line
from nkf_jax.files import markup, plotting, workdirs
from nkf_jax.files.storage import make_folder, write_text
from nkf_jax.filters.protocol import count_values
from nkf_jax.training import journal
from nkf_jax.training.defaults import completed, with_defaults
from nkf_jax.training.first_release import as_begun
from nkf_jax.training.loop import train
from nkf_jax.weights.load import load_model

Overrides = dict[str, Any]
_RESULT = "result.json"
_COLUMNS = ("status", "parameters", "step", "validation_loss", "validation_erle", "error")


def _draw(rng: np.random.Generator, key: str, kind: str, *values: Any) -> Any:
    if kind == "choice" and values:
        return values[rng.integers(len(values))]
    if kind == "uniform" and len(values) == 2:
        return float(rng.uniform(*values))
    if kind == "log_uniform" and len(values) == 2 and min(values) > 0:
        return float(np.exp(rng.uniform(*np.log(values))))
    raise InputError(f"random: {key} needs choice and values, or uniform or log_uniform and bounds")


def trials(config: ConfigDict) -> list[Overrides]:
    """Every variant, grid point, random draw and seed, combined, in a fixed order."""
    rng = np.random.default_rng(config.get("search_seed", 0))
    random = config.get("random", ())
    axes: list[list[Overrides]] = [
        [dict(variant) for variant in config.get("variants", ())] or [{}],
        *([{key: value} for value in values] for key, values in config.get("grid", ())),
        [
            {key: _draw(rng, key, *rule) for key, *rule in random}
            for _ in range(config.get("samples", 1) if random else 1)
        ],
        [{"seed": seed} for seed in config.get("seeds", (config.base.seed,))],
    ]
    return [{k: v for part in parts for k, v in part.items()} for parts in itertools.product(*axes)]


def trial_config(base: ConfigDict, overrides: Overrides) -> ConfigDict:
    config = completed(base).lock()
    for key, value in overrides.items():
        try:
            config.update_from_flattened_dict({key: value})
        except (KeyError, AttributeError, TypeError) as error:
            raise InputError(
                f"sweep: cannot set {key} to {value!r}: {first_line(error)}"
            ) from error
    return config


def sweep(config: ConfigDict, workdir: Path, index: int | None = None) -> None:
    """Skips trials that are finished or that another process holds, and retries failed ones."""
    stored = workdir / workdirs.CONFIG_NAME
    if stored.exists() and (
        old := as_begun(config.base, workdirs.read_json(stored).get("base", {}))
    ):
        config = ConfigDict(config.to_dict() | {"base": old})
    plan = trials(config)
    configs = [trial_config(config.base, overrides) for overrides in plan]
    if not plan:
        raise InputError("sweep: there are no trials")
    if index is not None and not 0 <= index < len(plan):
        raise InputError(f"--index must be from 0 to {len(plan) - 1}, not {index}")
    summary_lock = filelock.FileLock(make_folder(workdir) / ".summary.lock")
    with summary_lock:
        settings = _with_base_defaults(workdirs.plain(config))
        workdirs.require_same(stored, settings, complete=_with_base_defaults)
        workdirs.write_json(stored, workdirs.plain(config))

    folders = [workdir / f"trial_{number:03d}" for number in range(len(plan))]
    failed = []
    for number in range(len(plan)) if index is None else [index]:
        if _result(folders[number])["status"] != "done":
            print(f"trial {number} of 0 to {len(plan) - 1}: {plan[number]}", file=sys.stderr)
            if not _run_trial(configs[number], folders[number]):
                failed.append(number)
        with summary_lock:
            _summarise(plan, [_result(folder) for folder in folders], workdir)
    if failed:
        raise InputError(f"{workdir / 'results.csv'}: trials {failed} failed")


def _with_base_defaults(settings: dict[str, Any]) -> dict[str, Any]:
    return settings | {"base": with_defaults(settings.get("base", {}))}


def _result(folder: Path) -> dict[str, Any]:
    path = folder / _RESULT
    return workdirs.read_json(path) if path.exists() else {"status": "pending"}


def _run_trial(config: ConfigDict, folder: Path) -> bool:
    try:
        train(config, folder)
        model = load_model(folder)
        records = workdirs.read_records(folder / journal.NAME)
        (best,) = (record for record in records if record["step"] == model.provenance["step"])
        result = best | {"status": "done", "parameters": count_values(model.params)}
    except workdirs.BusyError as error:
        print(f"skipped: {error}", file=sys.stderr)
        return True
    except Exception as error:  # whatever one trial does, the others go on
        result = {"status": "failed", "error": f"{type(error).__name__}: {first_line(error)}"}
        print(f"failed: {result['error']}", file=sys.stderr)
    kept = {name: result[name] for name in _COLUMNS if name in result}
    workdirs.write_json(make_folder(folder) / _RESULT, kept)
    return result["status"] == "done"


def _summarise(plan: list[Overrides], results: list[dict[str, Any]], workdir: Path) -> None:
    keys = list(dict.fromkeys(key for overrides in plan for key in overrides))
    rows: list[list[object]] = [["trial", *keys, *_COLUMNS]]
    groups: dict[str, list[float]] = {}
    for number, (overrides, result) in enumerate(zip(plan, results, strict=True)):
        settings = [overrides.get(key, "") for key in keys]
        cells = [json.dumps(v) if isinstance(v, tuple | list | dict) else v for v in settings]
        rows.append([number, *cells, *(result.get(name, "") for name in _COLUMNS)])
        name = ", ".join(
            f"{key}={value:.3g}" if isinstance(value, float) else f"{key}={value}"
            for key, value in overrides.items()
            if key != "seed"
        )
        scores = groups.setdefault(name or "base", [])
        if result.get("validation_erle") is not None:
            scores.append(result["validation_erle"])
    write_text(workdir / "results.csv", markup.csv_text(rows))
    try:
        figure = plotting.dot_plot(groups, "Validation ERLE (dB)")
    except InputError as error:
        print(f"notice: results.png is skipped: {error}", file=sys.stderr)
        return
    plotting.save(figure, workdir / "results.png")
