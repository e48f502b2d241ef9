"""From a `model=` argument to compiled functions, cached between calls."""

import functools
import os
import threading
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from nkf_jax.compilation import compiled_once, compiler_options
from nkf_jax.errors import InputError, first_line
from nkf_jax.filters.packing import lower_packed
from nkf_jax.filters.protocol import Layout, State, make_layout
from nkf_jax.weights import archive, released
from nkf_jax.weights.archive import Model

ModelName = str | os.PathLike[str]

SHIPPED = ("default", "paper")
CLASSICAL: dict[str, dict[str, Any]] = {
    "tfdkf": {"filter": "tfdkf", "window": 1024, "hop": 256},
    "pfdkf": {"filter": "pfdkf", "hop": 256},
    "pnlms": {"filter": "pnlms", "hop": 256},
}
_MAX_WINDOW = 1 << 16


class _Key(NamedTuple):
    """Changes when the file does, so that a running training's newest weights are picked up."""

    name: str
    version: tuple[int, ...] = ()


class Compiled(NamedTuple):
    layout: Layout
    initial_state: list[np.ndarray]
    step: Callable[..., tuple[State, jax.Array]]
    """`(state, signals, remaining) -> (state, out)`. It takes over the state's memory."""


def _key(model: ModelName) -> _Key:
    if not isinstance(model, str | os.PathLike):
        raise InputError(f"model must be a name or a path, not {type(model).__name__}")
    if isinstance(model, str) and model in CLASSICAL:
        return _Key(model)
    path = Path(model)
    if model in SHIPPED:
        path = Path(archive.__file__).with_name(f"{model}.npz")
    elif model and os.path.isdir(path):
        path = path / archive.WORKDIR_NAME
        if not path.exists():
            raise InputError(f"{model}: holds no {path.name}; training writes it at a checkpoint")
    if not os.path.isfile(path):
        names = ", ".join([*SHIPPED, *CLASSICAL])
        raise InputError(f"unknown model {str(model)!r}: give one of {names}, a workdir or a file")
    status = path.stat()
    return _Key(str(path), (status.st_dev, status.st_ino, status.st_mtime_ns, status.st_size))


@functools.lru_cache(maxsize=16)
def _load(key: _Key) -> Model:
    if not key.version:
        return Model(CLASSICAL[key.name], {}, {})
    path = Path(key.name)
    try:
        with zipfile.ZipFile(path) as contents:
            entries = contents.infolist()
    except archive.DAMAGE as error:
        raise InputError(f"{path}: not a weights file, or damaged: {first_line(error)}") from error
    if sum(entry.file_size for entry in entries) > archive.MAX_BYTES:
        raise InputError(
            f"{path}: unpacks to over {archive.MAX_BYTES >> 20} MB: not a weights file"
        )
    is_torch = any(entry.filename.endswith("/data.pkl") for entry in entries)
    model = released.load(path) if is_torch else archive.load(path)
    for values in jax.tree.leaves(model.params):
        if values.dtype not in (np.float32, np.complex64) or not np.isfinite(values).all():
            raise InputError(f"{path}: damaged weights file: values are not finite 32-bit numbers")
    return model


def load_model(model: ModelName) -> Model:
    return _load(_key(model))


@functools.lru_cache(maxsize=32)
def _compile(key: _Key, sample_rate: int, suppress: bool, hops: int) -> Compiled:
    model = _load(key)
    shapes = jax.tree.map(lambda x: f"{x.dtype}{x.shape}", model.params)
    try:
        if not model.config.get("window", model.config["hop"]) <= _MAX_WINDOW:
            raise ValueError(f"its window is over {_MAX_WINDOW} samples")
        layout = make_layout(model.config, sample_rate)
        step = compiled_once(
            repr((model.config, shapes, sample_rate, suppress, hops)),
            lambda: lower_packed(model.config, model.params, layout, suppress, hops).compile(
                compiler_options()
            ),
        )
    except Exception as error:  # Flax has no common base for its shape and name errors
        raise InputError(
            f"{key.name}: damaged weights file: they do not fit the model: {first_line(error)}"
        ) from error
    zeros = [np.zeros(leaf.shape, leaf.dtype) for leaf in step.args_info[0][1]]
    return Compiled(layout, zeros, functools.partial(step, jax.device_put(model.params)))


_compiling = threading.Lock()


def compile_model(model: ModelName, sample_rate: int, suppress: bool, hops: int) -> Compiled:
    """The step takes exactly `hops` hops, and is compiled before this returns."""
    with _compiling, jax.enable_x64(False):
        return _compile(_key(model), sample_rate, suppress, hops)
