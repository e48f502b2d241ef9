"""Finds filters and networks by file name, so that adding one needs no registry."""

import importlib
import inspect
import pkgutil
from typing import Any

from nkf_jax.errors import InputError


def build(package: str, name: object, *args: Any, **settings: Any) -> Any:
    """Calls `build` in the module `name` of `package`.

    Names can come from a weights file, so only the package's own modules are ever imported.
    """
    modules = [m.name for m in pkgutil.iter_modules(importlib.import_module(package).__path__)]
    builder = None
    if name in modules:
        builder = getattr(importlib.import_module(f"{package}.{name}"), "build", None)
    if builder is None:
        raise InputError(f"{name!r} is not a module of {package} with a build function")
    try:
        inspect.signature(builder).bind(*args, **settings)
    except TypeError as error:
        raise InputError(f"settings of {name}: {error}") from error
    return builder(*args, **settings)
