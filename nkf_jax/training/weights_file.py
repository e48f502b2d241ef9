"""Where a run's weights start from, and the file that they end in."""

import hashlib
import warnings
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax import traverse_util
from ml_collections import ConfigDict

from nkf_jax.errors import InputError
from nkf_jax.files import workdirs
from nkf_jax.filters.protocol import Params
from nkf_jax.training import journal
from nkf_jax.training.checkpoints import Best
from nkf_jax.training.defaults import denoises, exported_model
from nkf_jax.weights import archive
from nkf_jax.weights.find import WORKDIR_NAME, find_model
from nkf_jax.weights.load import denoiser_part, load_model, open_model, with_denoiser

ORIGIN_NAME = "init_from.json"


def _describe(x: Any) -> str:
    return "absent" if x is None else f"{x.dtype}{list(x.shape)}"


def _fitted(
    config: ConfigDict, key: str, name: str, own: Params, is_strict: bool
) -> tuple[Params, dict[str, Any]]:
    """The weights of the model that `key` names, in the place of `own`, and a record of them."""
    try:
        source = open_model(file := find_model(name), denoise=float(denoises(config)))
    except InputError as error:
        raise InputError(f"{key}: {error}") from error
    stored = _trained_part(config, source).params
    wanted, given = (traverse_util.flatten_dict(dict(p), sep="/") for p in (own, stored))
    misfits = [
        k for k in sorted(wanted | given) if _describe(wanted.get(k)) != _describe(given.get(k))
    ]
    if misfits:
        there, here = (_describe(arrays.get(misfits[0])) for arrays in (given, wanted))
        problem = (
            f"{key}: {name} does not fit this model in {len(misfits)} arrays "
            f"({misfits[0]} is {there} there and {here} here)"
        )
        if is_strict:
            way_out = ", or set init_strict to False" * (key == "init_from")
            raise InputError(f"{problem}: match its sizes{way_out}")
        warnings.warn(f"{problem}, which start afresh", stacklevel=2)
    params = {k: x if k in misfits else given[k] for k, x in wanted.items()}
    record = {
        "model": _without_folder(name),
        "sha256": hashlib.sha256(file.data or b"").hexdigest(),
        "provenance": source.provenance,
    }
    return traverse_util.unflatten_dict(params, sep="/"), record


def _trained_part(config: ConfigDict, model: archive.Model) -> archive.Model:
    """The canceller, or for a denoiser's run the denoiser."""
    return denoiser_part(model) if denoises(config) else model


def starting_point(config: ConfigDict, fresh: Params) -> tuple[Params, dict[str, Any]]:
    """The weights of `init_from`, and a record of them."""
    return _fitted(config, "init_from", config.init_from, fresh, config.init_strict)


def _without_folder(path: str) -> str:
    return "/".join(part for part in Path(path).parts[-2:] if part != "/")


def _without_folders(key: tuple[Any, ...], value: Any) -> Any:
    """Weights get shared, so they name their data without saying where it was kept."""
    if isinstance(value, list):
        return [_without_folders(key, item) for item in value]
    is_path = key[0] in ("data", "init_from", "blend") and isinstance(value, str)
    return _without_folder(value) if is_path else value


class WeightsFile:
    """It never overwrites a file that this run did not write."""

    def __init__(self, config: ConfigDict, workdir: Path, best: Best) -> None:
        """`best` is that of the run's latest checkpoint."""
        self._config, self._workdir, self._path = config, workdir, workdir / WORKDIR_NAME
        self._other = None
        if config.blend.share:
            self._other, _ = _fitted(config, "blend.model", config.blend.model, best.params, True)
        self._written = self._contents()
        if self._written is not None and not self._is_of_this_run(best):
            raise self._refusal()

    def write(self, best: Best) -> None:
        if not np.isfinite(float(best.loss)):
            return
        if self._contents() not in (None, self._written):
            raise self._refusal()
        settings = workdirs.plain(self._config)
        settings.pop("distributed", None)
        provenance = {
            "config": traverse_util.path_aware_map(_without_folders, settings),
            "step": int(best.step),
            "validation_loss": float(best.loss),
            "versions": {name: metadata.version(name) for name in ("jax", "flax", "optax")},
        }
        if (origin := self._workdir / ORIGIN_NAME).exists():
            provenance["init_from"] = workdirs.read_json(origin)
        params, share = jax.device_get(best.params), self._config.blend.share
        if self._other:
            params = jax.tree.map(lambda a, b: (1 - share) * a + share * b, params, self._other)
        model = archive.Model(exported_model(self._config), params, provenance)
        if denoises(self._config):
            model = with_denoiser(load_model(self._config.data.canceller), model)
        archive.save(self._path, model)
        self._written = self._contents()

    def _contents(self) -> bytes | None:
        return self._path.read_bytes() if self._path.is_file() else None

    def _is_of_this_run(self, best: Best) -> bool:
        """Its step and loss are a checkpoint's, or in the log if that checkpoint is gone."""
        try:
            stored = load_model(self._path, float(denoises(self._config)))
            provenance = _trained_part(self._config, stored).provenance
            claimed = provenance["step"], np.float32(provenance["validation_loss"])
        except (InputError, KeyError, TypeError, ValueError):
            return False
        records = workdirs.read_records(self._workdir / journal.NAME)
        logged = [(x["step"], np.float32(x.get("validation_loss") or np.nan)) for x in records]
        return bool(np.isfinite(best.loss)) and claimed in [(int(best.step), best.loss), *logged]

    def _refusal(self) -> InputError:
        return InputError(
            f"{self._path} is not from this run's checkpoints, and would be overwritten: move it, "
            "or use another workdir. To start from it, give it as init_from"
        )
