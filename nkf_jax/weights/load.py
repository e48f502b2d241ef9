"""Opens either kind of weights file, and checks that the weights fit their model."""

import functools
import io
import zipfile
from typing import Any

import jax
import numpy as np
from flax import traverse_util

from nkf_jax.errors import InputError, first_line
from nkf_jax.filters.lookup import make_filter, make_layout
from nkf_jax.weights import archive, released
from nkf_jax.weights.archive import Model
from nkf_jax.weights.find import CLASSICAL, MAX_BYTES, ModelFile, ModelName, find_model
from nkf_jax.weights.limits import check_sizes

_MOST_ENTRIES = 2000


def _read(name: str, data: bytes) -> Model:
    try:
        if data.count(b"PK\x01\x02") > _MOST_ENTRIES:
            raise ValueError(f"it has over {_MOST_ENTRIES} entries")
        contents = zipfile.ZipFile(io.BytesIO(data))
    except archive.DAMAGE as error:
        raise InputError(f"{name}: not a weights file, or damaged: {first_line(error)}") from error
    entries = contents.infolist()
    if sum(entry.file_size for entry in entries) > MAX_BYTES:
        raise InputError(f"{name}: unpacks to over {MAX_BYTES >> 20} MB: not a weights file")
    # The other methods unpack all that they are given at once, whatever size the entry claims.
    if any(e.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for e in entries):
        raise InputError(f"{name}: not a weights file: it is packed by an unknown method")
    is_torch = any(entry.filename.endswith("/data.pkl") for entry in entries)
    return released.load(name, contents) if is_torch else archive.load(name, contents)


def _described(params: Any) -> dict[str, str]:
    flat = traverse_util.flatten_dict(dict(params), sep="/")
    return {name: f"{value.dtype}{list(value.shape)}" for name, value in flat.items()}


def _check(model: Model) -> None:
    if not all(np.isfinite(values).all() for values in jax.tree.leaves(model.params)):
        raise InputError("values are not finite 32-bit numbers")
    check_sizes(model.config)
    if "filter" not in model.config or "hop" not in model.config:
        raise InputError("its model has no filter or no hop")
    filter_ = make_filter(model.config, make_layout(model.config))
    wanted = _described(jax.eval_shape(lambda: filter_.init_params(jax.random.key(0))))
    given = _described(model.params)
    for name in sorted(wanted.keys() | given.keys()):
        if wanted.get(name) != given.get(name):
            raise InputError(
                f"they do not fit the model: {name!r:.60} is {given.get(name, 'absent')}, "
                f"and should be {wanted.get(name, 'absent')}"
            )


@functools.lru_cache(maxsize=16)
def open_model(file: ModelFile) -> Model:
    if file.data is None:
        return Model(CLASSICAL[file.name], {}, {})
    model = _read(file.name, file.data)
    try:
        _check(model)
    except InputError as error:
        raise InputError(f"{file.name}: damaged weights file: {error}") from error
    return model


def load_model(model: ModelName) -> Model:
    return open_model(find_model(model))
