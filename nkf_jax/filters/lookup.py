"""From a model's config to its filter: a registered one, or a module of this package."""

import importlib
import pkgutil
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

from nkf_jax.errors import InputError
from nkf_jax.filters.adapters import from_plain_filter
from nkf_jax.filters.layout import CONFIG_RATE, Layout, scaled_layout
from nkf_jax.filters.protocol import Filter, Takes
from nkf_jax.filters.registry import UnregisteredError, check_settings, registered

ModelConfig = Mapping[str, Any]
"""`filter` (a name), `hop`, `window` if it takes spectra, and the filter's own settings."""

DENOISER = "denoiser"
"""A filter's name, and in a canceller's config and params, the key of the one that follows it."""

ALIASES: dict[str, ModelConfig] = {
    "learned_kalman": {"filter": "learned_kalman", "generation": 1},
    "live_kalman": {"filter": "learned_kalman", "generation": 2},
}
"""What the filter names in released weights, configs and workdirs mean."""


def canonical(config: ModelConfig) -> dict[str, Any]:
    name = config.get("filter")
    alias = ALIASES.get(name, {}) if isinstance(name, str) else {}
    return {**alias, **config} | ({"filter": alias["filter"]} if alias else {})


def _module(kind: str, name: object) -> ModuleType:
    """Names can come from a weights file, so only the package's own modules are ever imported."""
    package = importlib.import_module(f"nkf_jax.{kind}s")
    if name in [module.name for module in pkgutil.iter_modules(package.__path__)]:
        module = importlib.import_module(f"{package.__name__}.{name}")
        if hasattr(module, "build"):
            return module
    raise UnregisteredError(kind, name)


def call_build(kind: str, name: object, *args: Any, **settings: Any) -> Any:
    build: Callable[..., Any] = registered(kind, name) or _module(kind, name).build
    check_settings(name, build, args, settings)
    return build(*args, **settings)


def _named(config: ModelConfig) -> tuple[object, dict[str, Any]]:
    config = canonical(config)
    return config["filter"], {
        k: v for k, v in config.items() if k not in ("filter", "window", "hop", DENOISER)
    }


def takes(config: ModelConfig) -> Takes:
    """A filter that declares nothing is taken at its config's word."""
    name, settings = _named(config)
    module = None if registered("filter", name) else _module("filter", name)
    if module and hasattr(module, "takes"):
        return module.takes(**settings)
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
    name, settings = _named(config)
    built = call_build("filter", name, layout, **settings)
    return built if isinstance(built, Filter) else from_plain_filter(name, built, layout)
