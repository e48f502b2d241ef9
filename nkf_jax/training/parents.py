"""The models that a run takes something from. Its workdir keeps a copy of each.

A name may later mean other weights, and the run must go on with those that it began with.
So must the later trials of a sweep.
"""

import hashlib
import warnings
from collections.abc import Mapping
from typing import Any

from flax import traverse_util
from ml_collections import ConfigDict

from nkf_jax.errors import InputError
from nkf_jax.files import workdirs
from nkf_jax.files.places import Place
from nkf_jax.files.storage import make_folder
from nkf_jax.filters.protocol import Params
from nkf_jax.training.tasks.task import Task
from nkf_jax.weights import archive, migrate
from nkf_jax.weights.find import WORKDIR_NAME, find_model
from nkf_jax.weights.load import open_model, part_of
from nkf_jax.weights.probe import check_code


class Parents:
    """Each is asked for by its config key."""

    def __init__(
        self,
        config: ConfigDict,
        workdir: Place,
        resumes: bool,
        given: Mapping[str, archive.Model],
        sweep: Place | None = None,
    ) -> None:
        """`given` are what earlier phases made, and need no copy."""
        self._given, self._sweep = given, [sweep] if sweep else []
        self._config, self._workdir, self.resumes = config, workdir, resumes
        self._to_copy: dict[Place, archive.Model] = {}
        self.records: dict[str, dict[str, Any]] = {}

    def _source(self, key: str, copy: str) -> Any:
        begun, name = [self._workdir] * self.resumes + self._sweep, self._config[key]
        if kept := [home / copy for home in begun if (home / copy).exists()]:
            return kept[0]
        if self.resumes and key == "data.canceller" and (self._workdir / WORKDIR_NAME).exists():
            # A denoiser's weights hold their canceller too.
            return self._workdir
        if begun and (path := begun[-1] / workdirs.CONFIG_NAME).exists():
            return migrate.parent(workdirs.read_json(path), key, name)
        return name

    def model(self, key: str, part: str = "") -> archive.Model:
        if key in self._given:
            return self._given[key]
        name = self._config[key]
        stem = hashlib.sha256(repr((name, bool(part))).encode()).hexdigest()[:16]
        source = self._source(key, copy := f"parents/{stem}.npz")
        try:
            model = check_code(open_model(file := find_model(source), part), str(name))
        except InputError as error:
            raise InputError(f"{key}: {error}") from error
        copies = (home / copy for home in (self._workdir, *self._sweep))
        self._to_copy |= {path: model for path in copies if path != source}
        digest = hashlib.sha256(file.data or b"").hexdigest()
        self.records[key] = {"model": name, "sha256": digest, "provenance": model.provenance}
        return model

    def params(self, key: str, task: Task, own: Params, is_strict: bool = True) -> Params:
        """In the place of `own`. Unless it is strict, those that do not fit stay as they are."""
        stored = part_of(self.model(key, task.part), task.part).params
        wanted, given = (traverse_util.flatten_dict(dict(p), sep="/") for p in (own, stored))
        new = {k for k in wanted if k.partition("/")[0] in {*task.new_layers} - {*stored}}
        if misfits := {k: x for k, x in archive.misfits(own, stored).items() if k not in new}:
            problem = f"{key}: {self._config[key]} does not fit this model in {len(misfits)} arrays"
            problem += f" ({min(misfits.values())})"
            if is_strict:
                way_out = ", or set init_strict to False" * (key == "init_from")
                raise InputError(f"{problem}: match its sizes{way_out}")
            warnings.warn(f"{problem}, which start afresh", stacklevel=2)
        params = {k: x if k in misfits.keys() | new else given[k] for k, x in wanted.items()}
        return traverse_util.unflatten_dict(params, sep="/")

    def keep(self) -> None:
        for path, model in self._to_copy.items():
            archive.save(make_folder(path.parent) / path.name, model)
