"""From whatever stands for a config to the config.

The shipped ones are this module's submodules: the folder `configs` of a checkout. The wheel holds
it as `nkf_jax/configs`, since a top-level package of so common a name would clash with users' own.
"""

import importlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ml_collections import ConfigDict

from nkf_jax.errors import InputError
from nkf_jax.files import workdirs
from nkf_jax.files.places import Place, as_place
from nkf_jax.filters.registry import with_settings
from nkf_jax.runtime.part_names import PARTS
from nkf_jax.training.schema import completed, with_tuples
from nkf_jax.weights import migrate
from nkf_jax.weights.find import find_model
from nkf_jax.weights.load import as_stored

__path__ = [str(parent / "configs") for parent in Path(__file__).parents[1:3]]
if TYPE_CHECKING:

    def __getattr__(name: str) -> Any: ...


RECIPES = (
    "default", "realtime", "denoiser", "denoiser_realtime", "default_2", "realtime_2", "default_1",
    "paper", "paper_text", "paper_literal", "meta_af", "accelerator", "adapt", "smoke",
)  # fmt: skip
NAMES = {
    "train": RECIPES,
    "evaluate": (
        "table1",
        "quick",
        "live",
        "real",
        "noisy",
        "voices",
        "stereo",
        "harder",
        "published",
        "ablation",
    ),
    "sweep": ("smoke", "seeds", "default_seeds", "gru_width", "ablation"),
}


def changed(config: ConfigDict, changes: Mapping[str, Any]) -> ConfigDict:
    settings = config.to_dict()
    for key, value in changes.items():
        *parents, name = key.split(".")
        section = settings
        for parent in parents:
            if not isinstance(section := section.setdefault(parent, {}), dict):
                raise InputError(f"config: cannot set {key}, since {parent} has no keys")
        section[name] = value
    return ConfigDict(settings)


def _held_by(path: Place) -> ConfigDict:
    if path.is_dir():
        settings: Any = workdirs.read_json(path / workdirs.CONFIG_NAME)
    else:
        provenance = as_stored(find_model(path)).provenance
        # Unless one recipe made all of it, a part was trained later than its canceller.
        parts = [provenance[x] for x in PARTS if x in provenance and "phases" not in provenance]
        if not isinstance(settings := [*parts, provenance][0].get("config"), dict):
            raise InputError(f"{path}: holds no config, since training did not write it")
    settings = migrate.stored(with_tuples(settings))
    return completed(settings) if "model" in settings else ConfigDict(settings)


def as_config(config: Any, command: str = "train") -> ConfigDict:
    """A name, a workdir, a weights file, or a dict of changes to one of those.

    A sweep's dict holds its own keys, beside the `base` that it trains.
    """
    if isinstance(config, ConfigDict):
        return config
    if isinstance(config, Mapping):
        own = {key: x for key, x in config.items() if key != "base"}
        if command == "evaluate" and "base" not in config:
            return changed(ConfigDict(), own)
        if "base" not in config:
            raise InputError('config: a dict needs a "base", such as "smoke"')
        if command == "sweep":
            return changed(ConfigDict({"base": as_config(config["base"])}), own)
        return changed(as_config(config["base"], command), own)
    if not isinstance(config, str | os.PathLike):
        raise InputError(
            f"config must be a ConfigDict, a name, a path or a dict, not {config!r:.40}"
        )
    name, colon, variant = str(config).partition(":")
    name = name.replace("-", "_").removeprefix("sweeps/" * (command == "sweep"))
    if isinstance(config, str) and name in NAMES[command]:
        module = importlib.import_module(f"{__name__}{'.sweeps' * (command == 'sweep')}.{name}")
        return with_settings(name, module.get_config, *[variant] * bool(colon))
    if not (path := as_place(config)).exists():
        names = ", ".join(NAMES[command])
        raise InputError(
            f"unknown config {str(config)!r}: give a workdir, weights, or one of {names}"
        )
    return _held_by(path)
