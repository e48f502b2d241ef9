"""From a `model=` argument to the bytes that define it. Nothing here needs JAX."""

import os
from pathlib import Path
from typing import Any, NamedTuple

from nkf_jax.errors import InputError, first_line
from nkf_jax.files.places import as_place, is_url
from nkf_jax.filters.registry import registered_filter, revision
from nkf_jax.runtime.arguments import ModelName

SHIPPED = (
    "default", "realtime", "default-3", "realtime-3", "default-2", "realtime-2", "default-1",
    "paper", "paper-text", "paper-literal", "meta-af",
)  # fmt: skip
BY_GENERATION = {"default-4": "default", "realtime-4": "realtime"}
"""Names that will stay with these weights when later ones take their place."""
LENDERS = {(1024, 256): "default", (320, 80): "realtime"}
"""Their denoiser, isolator and detector serve any model of that window and hop that has none."""
CLASSICAL: dict[str, dict[str, Any]] = {
    "tfdkf": {"filter": "tfdkf", "window": 1024, "hop": 256},
    "pfdkf": {"filter": "pfdkf", "hop": 256},
    "pnlms": {"filter": "pnlms", "hop": 256},
}
NAMES = ", ".join([*SHIPPED, *CLASSICAL])
WORKDIR_NAME = "weights.npz"
MAX_BYTES = 1 << 26
"""Of a file, packed or unpacked: two hundred times any model here."""
_LOCAL: tuple[Any, Any] = os.path.isfile, os.path.isdir
"""Unlike the methods, they take a name that is too long for one that does not exist."""


class ModelFile(NamedTuple):
    """Caches are keyed by this, so a running training's newest weights are always picked up."""

    name: str
    data: bytes | None
    """None for a filter that has no weights."""
    revision: int = 0
    """Of the registered code."""


def find_model(model: ModelName) -> ModelFile:
    if not isinstance(model, str | os.PathLike):
        raise InputError(f"model must be a name or a path, not {type(model).__name__}")
    if isinstance(model, str) and model in CLASSICAL:
        return ModelFile(model, None)
    if registered_filter(model) and model not in SHIPPED and not os.path.exists(model):
        return ModelFile(str(model), None, revision())
    if isinstance(model, str):
        model = BY_GENERATION.get(model, model)
    path = as_place(model)
    is_file, is_dir = (type(path).exists, type(path).is_dir) if is_url(path) else _LOCAL
    if model in SHIPPED:
        path = Path(__file__).with_name(f"{model}.npz")
    elif model and is_dir(path):
        path = path / WORKDIR_NAME
        if not path.exists():
            raise InputError(f"{model}: holds no {path.name}; training writes it at a checkpoint")
    if not is_file(path):
        raise InputError(f"unknown model {str(model)!r}: give one of {NAMES}, a workdir or a file")
    try:
        if getattr(path.stat(), "length" if is_url(path) else "st_size") > MAX_BYTES:
            raise InputError(f"{path}: is over {MAX_BYTES >> 20} MB: not a weights file")
        return ModelFile(str(path), path.read_bytes(), 0 if model in SHIPPED else revision())
    except OSError as error:
        raise InputError(f"{path}: cannot read: {first_line(error)}") from error
