"""The shipped configs, by name.

In a checkout they are the folder `configs`. The wheel holds that folder as `nkf_jax/configs`,
since a top-level package of so common a name would clash with users' own.
"""

import builtins
import functools
import types
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from nkf_jax.errors import InputError

RECIPES = (
    "default", "default_bass", "default_final", "realtime", "realtime_final",
    "denoiser", "denoiser_final", "denoiser_realtime", "denoiser_realtime_final",
    "default_2", "realtime_2", "default_1", "paper", "paper_text", "paper_literal", "meta_af",
    "accelerator", "adapt", "smoke",
)  # fmt: skip
_PACKAGE = Path(__file__).parents[1]


def configs_folder() -> Path:
    shipped = _PACKAGE / "configs"
    return shipped if shipped.is_dir() else _PACKAGE.parent / "configs"


def _import(
    name: str, scope: Any = None, local: Any = None, members: Any = (), level: int = 0
) -> Any:
    if name != "configs":
        return builtins.__import__(name, scope, local, members, level)
    return types.SimpleNamespace(**{member: _module(member) for member in members})


@functools.cache
def _module(name: str) -> types.ModuleType:
    """Within it, `configs` means the shipped ones, whatever the user's path holds."""
    path, module = configs_folder() / f"{name}.py", types.ModuleType(f"nkf_jax.configs.{name}")
    vars(module)["__builtins__"] = vars(builtins) | {"__import__": _import}
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module


def _changed(changes: Mapping[str, Any]) -> ConfigDict:
    if "base" not in changes:
        raise InputError('config: a dict needs a "base", such as "smoke"')
    settings = as_config(changes["base"]).to_dict()
    for key, value in changes.items():
        *parents, name = key.split(".")
        section = settings
        for parent in parents:
            if not isinstance(section := section.setdefault(parent, {}), dict):
                raise InputError(f"config: cannot set {key}, since {parent} has no keys")
        section[name] = value
    del settings["base"]
    return ConfigDict(settings)


def as_config(config: Any) -> ConfigDict:
    if isinstance(config, ConfigDict):
        return config
    if isinstance(config, Mapping):
        return _changed(config)
    if not isinstance(config, str):
        raise InputError(
            f"config must be a ConfigDict, a name or a dict, not {type(config).__name__}"
        )
    if (name := config.replace("-", "_")) not in RECIPES:
        raise InputError(f"unknown config {config!r}: give one of {', '.join(RECIPES)}")
    return _module(name).get_config()
