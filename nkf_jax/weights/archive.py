"""The weights file: a NumPy .npz with a JSON header, and no pickle. See docs/formats.md."""

import json
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from flax import traverse_util

from nkf_jax.errors import InputError, first_line
from nkf_jax.filters.protocol import ModelConfig, Params
from nkf_jax.storage import atomic_path

FORMAT_VERSION = 1
WORKDIR_NAME = "weights.npz"
MAX_BYTES = 1 << 28
"""Unpacked. A thousand times any model here, and small enough to refuse a zip bomb."""

_PREFIX = "params/"
DAMAGE = (
    OSError, EOFError, ValueError, LookupError, TypeError, AttributeError, RuntimeError,
    MemoryError, zipfile.BadZipFile, zlib.error,
)  # fmt: skip
"""What reading a damaged archive can raise."""


class Model(NamedTuple):
    config: ModelConfig
    params: Params
    provenance: dict[str, Any]


def save(path: Path, model: Model) -> None:
    header = {
        "format_version": FORMAT_VERSION,
        "model": model.config,
        "provenance": model.provenance,
    }
    flat = traverse_util.flatten_dict(model.params, sep="/")
    arrays: dict[str, Any] = {_PREFIX + name: np.asarray(value) for name, value in flat.items()}
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **arrays)


def load(path: Path) -> Model:
    try:
        with np.load(path, allow_pickle=False) as arrays:
            header = json.loads(arrays["header"].tobytes())
            version = header["format_version"]
            if version == FORMAT_VERSION:
                flat = {n[len(_PREFIX) :]: arrays[n] for n in arrays if n.startswith(_PREFIX)}
                params = traverse_util.unflatten_dict(flat, sep="/")
                return Model(dict(header["model"]), params, header["provenance"])
    except DAMAGE as error:
        raise InputError(f"{path}: damaged weights file: {first_line(error)}") from error
    raise InputError(
        f"{path}: weights format {version!r} is unknown to this release, which reads "
        f"{FORMAT_VERSION}: upgrade nkf-jax"
    )
