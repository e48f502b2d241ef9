"""From a `model=` argument to compiled functions, cached between calls."""

import contextlib
import functools
import os
import threading
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.experimental
import numpy as np
from jaxtyping import Float

from nkf_jax.compilation import compiled_once, inference_device
from nkf_jax.errors import InputError, first_line
from nkf_jax.filters.packing import lower_packed, pack_params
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
    size: int
    """Samples per step."""
    init: Callable[[], State]
    step: Callable[[State, Float[np.ndarray, "2 size"], int], tuple[State, jax.Array]]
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

    @contextlib.contextmanager
    def blaming_the_file() -> Iterator[None]:
        try:
            yield
        except Exception as error:  # Flax has no common base for its shape and name errors
            raise InputError(
                f"{key.name}: damaged weights file: they do not fit the model: {first_line(error)}"
            ) from error

    with blaming_the_file():
        if not model.config.get("window", model.config["hop"]) <= _MAX_WINDOW:
            raise ValueError(f"its window is over {_MAX_WINDOW} samples")
        layout = make_layout(model.config, sample_rate)
    shapes = jax.tree.map(lambda x: f"{x.dtype}{x.shape}", model.params)
    init, packed_step = compiled_once(
        repr((model.config, shapes, sample_rate, suppress)),
        hops,
        blaming_the_file()(
            lambda: lower_packed(model.config, model.params, layout, suppress, hops)
        ),
    )
    size = hops * layout.hop
    # Placed once, since all steps but the last few pass both.
    weights, whole = jax.device_put((pack_params(model.params), np.int32(size)), inference_device())

    def step(state: State, signals: np.ndarray, remaining: int) -> tuple[State, jax.Array]:
        ending = whole if remaining >= size else np.int32(remaining)
        return packed_step(weights, state, signals, ending)

    return Compiled(layout, size, init, step)


_compiling = threading.Lock()
# JAX moved it in 0.8.
_enable_x64 = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]


def compile_model(model: ModelName, sample_rate: int, suppress: bool, hops: int) -> Compiled:
    """The step takes exactly `hops` hops, and is compiled before this returns."""
    with _compiling, _enable_x64(False):
        return _compile(_key(model), sample_rate, suppress, hops)
