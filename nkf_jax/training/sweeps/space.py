"""What a sweep's config asks for: its trials, and the distributions that Optuna records."""

import itertools
import json
from typing import Any, NamedTuple

import numpy as np
from flax.traverse_util import flatten_dict
from ml_collections import ConfigDict

from nkf_jax.errors import InputError, unknown_key
from nkf_jax.training.recipes import changed
from nkf_jax.training.schema import completed, filled

Overrides = dict[str, Any]
Params = dict[str, str | float]
"""As Optuna stores them. A choice is its JSON text."""
_VARIANT = "variant"
SCHEMA = {
    "grid": (), "random": (), "samples": 1, "search_seed": 0, "variants": (), "seeds": tuple | None,
    "search": "fixed", "metric": "validation_erle", "pruner": "none", "prune_after_steps": 0,
    "grace_seconds": 120.0, "stack": 0,
}  # fmt: skip


def sweep_settings(config: Any) -> dict[str, Any]:
    """All but its `base`."""
    if "base" not in config:
        raise InputError("config: base is missing: a sweep needs a training config there")
    return filled(SCHEMA, {key: x for key, x in config.items() if key != "base"})


class Range(NamedTuple):
    low: float
    high: float
    log: bool


class Space:
    """A fixed search is every variant, grid point, random draw and seed, combined. A Bayesian one
    has `samples` trials, and chooses all four from the results so far."""

    def __init__(self, config: ConfigDict) -> None:
        search, samples = config.search, config.samples
        if search not in ("fixed", "bayesian"):
            raise InputError(f"search must be fixed or bayesian, not {search!r}")
        if config.base.get("task") == "voice" and config.metric == "validation_erle":
            raise InputError("metric: a detector removes no echo, so give validation_loss")
        if config.stack < 0:
            raise InputError(f"stack must be 0 or more, not {config.stack}")
        # A stack's trials share their batches, so a seed then sets only the first weights.
        is_pinned = config.stack and config.base.data.get("seed", -1) < 0
        self._base = changed(config.base, {"data.seed": config.base.seed} if is_pinned else {})
        variants = [dict(variant) for variant in config.variants] or [{}]
        grid = {_VARIANT: variants, **{key: list(values) for key, values in config.grid}}
        random = {key: _axis(key, *rule) for key, *rule in config.random}
        # A seed that the search sets itself is not overruled by the usual one.
        sets_seed = any("seed" in keys for keys in (*variants, grid, random))
        seeds = {"seed": list(config.get("seeds", (config.base.seed,)))}
        seeds = {} if sets_seed and "seeds" not in config else seeds
        self._axes: dict[str, Range | list[Any]] = grid | random | seeds

        rng = np.random.default_rng(config.search_seed)
        draws = [{k: _draw(rng, axis) for k, axis in random.items()} for _ in range(samples)]
        parts: list[list[Params]] = [
            *(_points(*axis) for axis in grid.items()),
            draws if random else [{}],
        ]
        points = itertools.product(*parts, *(_points(*axis) for axis in seeds.items()))
        self.fixed: list[Params] = [{k: x for part in p for k, x in part.items()} for p in points]
        """The settings of each trial that are known ahead."""
        if not self.fixed:
            raise InputError("sweep: there are no trials")
        for params in self.fixed:
            self.config(params)
        if search == "bayesian":
            self.fixed = [{}] * samples

    def config(self, params: Params) -> ConfigDict:
        return trial_config(self._base, self.overrides(params))

    def suggest(self, trial: Any) -> Params:
        return {
            key: trial.suggest_float(key, axis.low, axis.high, log=axis.log)
            if isinstance(axis, Range)
            else trial.suggest_categorical(key, list(dict.fromkeys(map(_text, axis))))
            for key, axis in self._axes.items()
        }

    def overrides(self, params: Params) -> Overrides:
        chosen: Overrides = {}
        for key, axis in self._axes.items():
            if key in params:
                value = params[key]
                if not isinstance(axis, Range):
                    value = next(x for x in axis if _text(x) == value)
                chosen |= value if key == _VARIANT else {key: value}  # type: ignore[arg-type]
        return chosen


def _text(value: Any) -> str:
    return json.dumps(value, sort_keys=True, default=dict)


def _points(key: str, values: list[Any]) -> list[Params]:
    return [{key: _text(value)} for value in values]


def _axis(key: str, kind: str, *values: Any) -> Range | list[Any]:
    if kind == "choice" and values:
        return list(values)
    if kind in ("uniform", "log_uniform") and len(values) == 2:
        axis = Range(float(values[0]), float(values[1]), kind == "log_uniform")
        if axis.low <= axis.high and (axis.low > 0 or not axis.log):
            return axis
    raise InputError(f"random: {key} needs choice and values, or uniform or log_uniform and bounds")


def _draw(rng: np.random.Generator, axis: Range | list[Any]) -> str | float:
    """Ahead of time, so that `--index` and a stored workdir always mean the same trial."""
    if not isinstance(axis, Range):
        return _text(axis[rng.integers(len(axis))])
    if axis.log:
        return float(np.exp(rng.uniform(*np.log(axis[:2]))))
    return float(rng.uniform(axis.low, axis.high))


def trial_config(base: ConfigDict, overrides: Overrides) -> ConfigDict:
    # The schema leaves a model's keys to its filter, which would fail every trial in turn.
    known = flatten_dict({"model": base.model.to_dict()}, sep=".")
    for key in (key for key in overrides if key.startswith("model.")):
        if not any(f"{name}.".startswith(f"{key}.") for name in known):
            raise InputError(f"config: {unknown_key(key, known)}")
    return completed(changed(base, overrides))
