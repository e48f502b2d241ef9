"""From a `model=` argument to the bytes that define it. Nothing here needs JAX."""

import functools
import json
import numbers
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nkf_jax.errors import InputError, first_line
from nkf_jax.filters.registry import registered, revision

ModelName = str | os.PathLike[str]

SHIPPED = (
    "default", "realtime", "default-2", "realtime-2", "default-1", "paper", "paper-text",
    "paper-literal", "meta-af",
)  # fmt: skip
BY_GENERATION = {"default-3": "default", "realtime-3": "realtime"}
"""Names that will stay with these weights when later ones take their place."""
DENOISERS = {(1024, 256): "denoiser", (320, 80): "denoiser-realtime"}
"""By the window and hop of the canceller that they follow."""
USUAL_LIMIT_DB, _HIGHEST_LIMIT_DB = 25.0, 100
CLASSICAL: dict[str, dict[str, Any]] = {
    "tfdkf": {"filter": "tfdkf", "window": 1024, "hop": 256},
    "pfdkf": {"filter": "pfdkf", "hop": 256},
    "pnlms": {"filter": "pnlms", "hop": 256},
}
NAMES = ", ".join([*SHIPPED, *CLASSICAL])
BUILT_IN = Path(__file__).with_name("built_in.json")
WORKDIR_NAME = "weights.npz"
MAX_BYTES = 1 << 26
"""Of a file, packed or unpacked: two hundred times any model here."""


class ModelFile(NamedTuple):
    """Caches are keyed by this, so a running training's newest weights are always picked up."""

    name: str
    data: bytes | None
    """None for a filter that has no weights."""
    revision: int = 0
    """Of the registered code."""


@functools.cache
def built_in() -> dict[str, list[str]]:
    """What nkf-jax-runtime has of each model. In nkf-jax itself it is empty."""
    return json.loads(BUILT_IN.read_bytes()) if BUILT_IN.exists() else {}


def denoising_limit(denoise: Any, name: str = "denoise") -> float:
    """The most attenuation in dB, which is 0 for no denoiser."""
    if isinstance(denoise, bool | np.bool_):
        return USUAL_LIMIT_DB * bool(denoise)
    if not (isinstance(denoise, numbers.Real) and 0 <= float(denoise) <= _HIGHEST_LIMIT_DB):
        raise InputError(
            f"{name} must be True, False or decibels from 0 to {_HIGHEST_LIMIT_DB}, not {denoise!r}"
        )
    return float(denoise)


def find_model(model: ModelName) -> ModelFile:
    if not isinstance(model, str | os.PathLike):
        raise InputError(f"model must be a name or a path, not {type(model).__name__}")
    if built_in() and model not in built_in():
        raise InputError(
            f"model: this nkf-jax-runtime has {', '.join(built_in())}, and not {str(model)!r}: "
            "export a wheel with that, or install nkf-jax"
        )
    if isinstance(model, str) and model in CLASSICAL:
        return ModelFile(model, None)
    if registered("filter", model) and model not in SHIPPED and not os.path.exists(model):
        return ModelFile(str(model), None, revision())
    if isinstance(model, str) and not built_in():
        model = BY_GENERATION.get(model, model)
    path = Path(model)
    if model in SHIPPED or built_in():
        path = Path(__file__).with_name(f"{model}.npz")
    elif model and os.path.isdir(path):
        path = path / WORKDIR_NAME
        if not path.exists():
            raise InputError(f"{model}: holds no {path.name}; training writes it at a checkpoint")
    if not os.path.isfile(path):
        raise InputError(f"unknown model {str(model)!r}: give one of {NAMES}, a workdir or a file")
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path}: is over {MAX_BYTES >> 20} MB: not a weights file")
        return ModelFile(str(path), path.read_bytes(), 0 if model in SHIPPED else revision())
    except OSError as error:
        raise InputError(f"{path}: cannot read: {first_line(error)}") from error
