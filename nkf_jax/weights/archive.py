"""The weights file: a NumPy .npz with a JSON header, and no pickle. See docs/formats.md."""

import json
import os
import tokenize
import zipfile
import zlib
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

import numpy as np
from flax import traverse_util

from nkf_jax.errors import InputError, first_line
from nkf_jax.files.places import Place
from nkf_jax.files.storage import atomic_path
from nkf_jax.filters.lookup import ModelConfig
from nkf_jax.filters.protocol import Params
from nkf_jax.weights import migrate

FORMAT_VERSION = 2
_HEADER_BYTES = 1 << 20
_PREFIX = "params/"
DAMAGE = (
    OSError, EOFError, ValueError, LookupError, TypeError, AttributeError, RuntimeError,
    MemoryError, zipfile.BadZipFile, zlib.error, ArithmeticError, SyntaxError, tokenize.TokenError,
)  # fmt: skip
"""What reading a damaged archive can raise."""


class Model(NamedTuple):
    config: ModelConfig
    params: Params
    provenance: dict[str, Any]


def misfits(wanted: Params, given: Params) -> dict[str, str]:
    """What is wrong with each array that is. Under `jax_enable_x64`, those wanted are wider."""

    def described(params: Params) -> dict[str, str]:
        flat = traverse_util.flatten_dict(dict(params), sep="/")
        kinds = {"f": "float32", "c": "complex64"}
        return {k: f"{kinds.get(x.dtype.kind, x.dtype)}{list(x.shape)}" for k, x in flat.items()}

    right, found = described(wanted), described(given)
    return {
        name: f"{name!r:.60} is {found.get(name, 'absent')}, and not {right.get(name, 'absent')}"
        for name in right | found
        if right.get(name) != found.get(name)
    }


def _shareable(value: Any) -> Any:
    """Weights get shared, so a path keeps only its last name, and a home folder not even that."""
    if isinstance(value, dict):
        return {key: _shareable(x) for key, x in value.items()}
    if isinstance(value, list | tuple):
        return [_shareable(x) for x in value]
    if not (isinstance(value, str) and {"/", "\\"} & set(value)):
        return value
    path = PureWindowsPath(os.path.normpath(value))
    is_home = path.parent.name in ("home", "Users") or Path(value) == Path(os.path.expanduser("~"))
    return "~" if is_home else path.name


def save(path: Place, model: Model) -> None:
    header = {
        "format_version": FORMAT_VERSION,
        "model": model.config,
        "provenance": _shareable(model.provenance),
    }
    flat = traverse_util.flatten_dict(model.params, sep="/")
    arrays: dict[str, Any] = {_PREFIX + name: np.asarray(value) for name, value in flat.items()}
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **arrays)


def _array(contents: zipfile.ZipFile, name: str) -> np.ndarray:
    """Unlike `np.load`, it sets aside no more memory than the entry has bytes."""
    with contents.open(name) as entry:
        is_first_version = np.lib.format.read_magic(entry) == (1, 0)
        read_header = (
            np.lib.format.read_array_header_1_0
            if is_first_version
            else np.lib.format.read_array_header_2_0
        )
        shape, fortran_order, dtype = read_header(entry)
        if dtype not in (np.float32, np.complex64, np.uint8):
            raise ValueError("values are not finite 32-bit numbers")
        values = np.frombuffer(entry.read(contents.getinfo(name).file_size), dtype)
    return values.reshape(shape, order="F" if fortran_order else "C")


def load(path: str, contents: zipfile.ZipFile) -> Model:
    try:
        if contents.getinfo("header.npy").file_size > _HEADER_BYTES:
            raise ValueError(f"its header is over {_HEADER_BYTES >> 20} MB")
        header = json.loads(_array(contents, "header.npy").tobytes())
        version = header["format_version"]
        if version in range(1, FORMAT_VERSION + 1):
            names = [name for name in contents.namelist() if name.startswith(_PREFIX)]
            flat = {n[len(_PREFIX) :].removesuffix(".npy"): _array(contents, n) for n in names}
            params = traverse_util.unflatten_dict(flat, sep="/")
            return Model(
                migrate.model(dict(header["model"]), version), params, header["provenance"]
            )
    except DAMAGE as error:
        raise InputError(f"{path}: damaged weights file: {first_line(error)}") from error
    raise InputError(
        f"{path}: weights format {version!r:.40} is unknown to this release, which reads "
        f"up to {FORMAT_VERSION}: upgrade nkf-jax"
    )
