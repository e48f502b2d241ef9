"""Opens either kind of weights file, and checks that the weights fit their model."""

import functools
import io
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from nkf_jax.errors import InputError, first_line
from nkf_jax.filters.lookup import ModelConfig, make_layout
from nkf_jax.filters.registry import UnregisteredError, uses_registered
from nkf_jax.pipeline.frame import DENOISER
from nkf_jax.pipeline.hop import make_hop
from nkf_jax.runtime.arguments import ModelName
from nkf_jax.weights import archive, released
from nkf_jax.weights.archive import Model
from nkf_jax.weights.find import CLASSICAL, DENOISERS, MAX_BYTES, ModelFile, find_model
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


def _wanted_params(config: ModelConfig) -> Any:
    model = make_hop(config, make_layout(config), suppress=True)
    return jax.eval_shape(lambda: model.init_params(jax.random.key(0)))


def check_model(model: Model) -> None:
    if not all(np.isfinite(values).all() for values in jax.tree.leaves(model.params)):
        raise InputError("values are not finite 32-bit numbers")
    check_sizes(model.config)
    if "filter" not in model.config or "hop" not in model.config:
        raise InputError("its model has no filter or no hop")
    if not isinstance(model.provenance, dict):
        raise InputError("it holds no provenance")
    if misfits := archive.misfits(_wanted_params(model.config), model.params):
        raise InputError(f"they do not fit the model: {min(misfits.values())}")


def _without_weights(name: str) -> Model:
    """A registered filter gets the paper's STFT."""
    config = CLASSICAL.get(name, {"filter": name, "window": 1024, "hop": 256})
    if _wanted_params(config):
        raise InputError(f"the filter {name!r} has parameters: train it, and give its workdir")
    return Model(config, {}, {})


@functools.lru_cache(maxsize=16)
def as_stored(file: ModelFile) -> Model:
    if file.data is None:
        return _without_weights(file.name)
    model = _read(file.name, file.data)
    try:
        check_model(model)
    except UnregisteredError as error:
        raise InputError(f"{file.name}: {error}") from error
    except InputError as error:
        kind = "made for other code" if uses_registered(model.config) else "damaged weights file"
        raise InputError(f"{file.name}: {kind}: {error}") from error
    return model


def with_denoiser(canceller: Model, denoiser: Model) -> Model:
    """Each of its three parts gains the denoiser's, under one key."""
    pairs = zip(canceller, denoiser, strict=True)
    return Model._make({**own, DENOISER: added} for own, added in pairs)


def denoiser_part(model: Model) -> Model:
    return Model._make(part.get(DENOISER, {}) for part in model)


def _shipped_denoiser(config: ModelConfig) -> str | None:
    return DENOISERS.get((config.get("window", 0), config["hop"]))


def can_denoise(file: ModelFile) -> bool:
    return DENOISER in (config := as_stored(file).config) or bool(_shipped_denoiser(config))


def _denoiser_for(name: str, model: Model) -> Model:
    """Its own, or else the shipped one that has its frames."""
    if DENOISER not in model.config:
        if not (shipped := _shipped_denoiser(model.config)):
            raise InputError(
                f"denoise: {name} has no denoiser, and not the frames of default or realtime"
            )
        model = as_stored(find_model(Path(__file__).with_name(f"{shipped}.npz")))
    return denoiser_part(model)


def open_model(file: ModelFile, denoise: bool = False) -> Model:
    """Without `denoise`, the model has no denoiser."""
    model = as_stored(file)
    if denoise:
        return with_denoiser(model, _denoiser_for(file.name, model))
    return Model._make({k: x for k, x in part.items() if k != DENOISER} for part in model)


def load_model(model: ModelName, denoise: bool = False) -> Model:
    return open_model(find_model(model), denoise)
