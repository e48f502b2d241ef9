"""The shipped configs, by name.

In a checkout they are the folder `configs`. The wheel holds that folder as `nkf_jax/configs`,
since a top-level package of so common a name would clash with users' own.
"""

import builtins
import functools
import types
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from nkf_jax.errors import InputError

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


def as_config(config: Any) -> ConfigDict:
    if isinstance(config, ConfigDict):
        return config
    if not isinstance(config, str):
        raise InputError(f"config must be a ConfigDict or a name, not {type(config).__name__}")
    names = [path.stem for path in sorted(configs_folder().glob("[!_]*.py"))]
    recipes = [name for name in names if "optimizer" in _module(name).get_config()]
    if (name := config.replace("-", "_")) not in recipes:
        raise InputError(f"unknown config {config!r}: give one of {', '.join(recipes)}")
    return _module(name).get_config()
