"""From a model's config to its filter. Modules are found by file name, with no registry."""

import importlib
import inspect
import pkgutil
from collections.abc import Mapping
from types import ModuleType
from typing import Any, get_origin

from nkf_jax.errors import InputError, first_line
from nkf_jax.filters.layout import CONFIG_RATE, Layout, scaled_layout
from nkf_jax.filters.protocol import Filter, Takes

ModelConfig = Mapping[str, Any]
"""`filter` (a module name), `hop`, `window` if it takes spectra, and its own settings."""


def _find(package: str, name: object) -> ModuleType:
    """Names can come from a weights file, so only the package's own modules are ever imported."""
    if name in [m.name for m in pkgutil.iter_modules(importlib.import_module(package).__path__)]:
        module = importlib.import_module(f"{package}.{name}")
        if hasattr(module, "build"):
            return module
    raise InputError(f"{name!r:.40} is not a module of {package} with a build function")


def _fits(value: object, kind: object) -> bool:
    if kind is float:
        return isinstance(value, int | float) and abs(value) < 1e30
    return (
        isinstance(value, kind) if kind in (int, bool, Mapping) and isinstance(kind, type) else True
    )


def call_build(package: str, name: object, *args: Any, **settings: Any) -> Any:
    builder = _find(package, name).build
    signature = inspect.signature(builder)
    try:
        signature.bind(*args, **settings)
    except TypeError as error:
        raise InputError(f"settings of {name}: {first_line(error)}") from error
    for key, value in settings.items():
        wanted = signature.parameters[key].annotation if key in signature.parameters else None
        if not _fits(value, get_origin(wanted) or wanted):
            raise InputError(f"settings of {name}: {key} cannot be {value!r:.40}")
    return builder(*args, **settings)


def takes(config: ModelConfig) -> Takes:
    """A filter that declares nothing is taken at its config's word."""
    module = _find("nkf_jax.filters", config["filter"])
    return getattr(module, "TAKES", Takes(spectra="window" in config))


def make_layout(
    config: ModelConfig, sample_rate: int = CONFIG_RATE, ref_channels: int = 1
) -> Layout:
    """The layout has one reference channel if the filter cannot take as many as there are."""
    wanted, hop, window = takes(config), config["hop"], config.get("window")
    if wanted.spectra == (window is None):
        need = "needs" if wanted.spectra else "takes plain samples, so no"
        raise InputError(f"{config['filter']} {need} model.window")
    if hop < 1 or (window is not None and (window % hop or window < 2 * hop or window % 2)):
        raise InputError(
            f"model.window ({window}) must be even, and 2 or more times model.hop ({hop})"
        )
    channels = ref_channels if ref_channels <= wanted.ref_channels else 1
    return scaled_layout(hop, window, sample_rate)._replace(ref_channels=channels)


def make_filter(config: ModelConfig, layout: Layout) -> Filter:
    settings = {k: v for k, v in config.items() if k not in ("filter", "window", "hop")}
    return call_build("nkf_jax.filters", config["filter"], layout, **settings)
