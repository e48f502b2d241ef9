"""Opens either kind of weights file, and checks that the weights fit their model."""

import functools
import io
import json
import zipfile
from typing import Any

import jax
import numpy as np

from nkf_jax.errors import InputError, first_line
from nkf_jax.filters.lookup import ModelConfig, make_layout
from nkf_jax.filters.registry import UnregisteredError, revision, uses_registered
from nkf_jax.pipeline.hop import make_hop
from nkf_jax.runtime.arguments import ModelName
from nkf_jax.runtime.part_names import DETECTOR, PARTS
from nkf_jax.weights import archive, released
from nkf_jax.weights.archive import Model
from nkf_jax.weights.find import CLASSICAL, LENDERS, MAX_BYTES, ModelFile, find_model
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


def only(model: Model, *parts: str) -> Model:
    """The canceller, with no other parts than these."""
    return Model._make({k: x for k, x in y.items() if k in parts or k not in PARTS} for y in model)


@functools.lru_cache(maxsize=64)
def _shapes(config: str, revision: int) -> Any:
    model = make_hop(settings := json.loads(config), make_layout(settings), suppress=True)
    return jax.eval_shape(lambda: model.init_params(jax.random.key(0)))


def _wanted_params(config: ModelConfig) -> Any:
    return _shapes(json.dumps(config), revision())


def check_model(model: Model) -> None:
    if not all(np.isfinite(values).all() for values in jax.tree.leaves(model.params)):
        raise InputError("values are not finite 32-bit numbers")
    check_sizes(model.config)
    if "filter" not in model.config or "hop" not in model.config:
        raise InputError("its model has no filter or no hop")
    if not isinstance(model.provenance, dict):
        raise InputError("it holds no provenance")
    wanted: dict[str, Any] = {}
    for part in [part for part in PARTS if part in model.config] or [""]:
        wanted |= _wanted_params(only(model, part).config)
    if misfits := archive.misfits(wanted, model.params):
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


def with_part(model: Model, name: str, part: Model) -> Model:
    return Model._make({**own, name: added} for own, added in zip(model, part, strict=True))


def part_of(model: Model, name: str) -> Model:
    """With no name, the canceller."""
    return Model._make(x.get(name, {}) for x in model) if name else only(model)


def _source_of(model: Model, part: str) -> Model | None:
    """The model itself, or else a shipped one with its frames. A detector suits any frames."""
    if part in model.config:
        return model
    name = LENDERS.get((model.config.get("window", 0), model.config["hop"]))
    lenders = [as_stored(find_model(x)) for x in (name, "default" * (part == DETECTOR)) if x]
    return next((lender for lender in lenders if part in lender.config), None)


def can_have(file: ModelFile, part: str) -> bool:
    return _source_of(as_stored(file), part) is not None


def open_model(file: ModelFile, *parts: str) -> Model:
    """The canceller, and these of the `PARTS`. An empty name is none."""
    model = only(stored := as_stored(file))
    for part in filter(None, parts):
        if not (source := _source_of(stored, part)):
            raise InputError(
                f"{file.name} has no {part}, and not the frames of default or realtime"
            )
        model = with_part(model, part, part_of(source, part))
    return model


def load_model(model: ModelName, *parts: str) -> Model:
    return open_model(find_model(model), *parts)
