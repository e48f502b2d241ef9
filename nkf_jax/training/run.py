"""One training's workdir: its config, checkpoints, log and weights."""

import contextlib
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from ml_collections import ConfigDict

from nkf_jax.errors import InputError
from nkf_jax.files import workdirs
from nkf_jax.files.places import Place
from nkf_jax.training import checkpoints
from nkf_jax.training import mesh as meshes
from nkf_jax.training.checkpoints import Best, Snapshot
from nkf_jax.training.journal import Journal, OnValidation
from nkf_jax.training.parents import Parents
from nkf_jax.training.schema import FREE_KEYS, comparable
from nkf_jax.training.step import TrainState
from nkf_jax.training.tasks.task import Task
from nkf_jax.training.weights_file import (
    CORPORA_NAME,
    ORIGIN_NAME,
    WeightsFile,
    blended,
    check_trained,
)
from nkf_jax.weights import migrate
from nkf_jax.weights.archive import Model


class Trial(NamedTuple):
    config: ConfigDict
    workdir: Place
    on_validation: OnValidation | None = None
    sweep: Place | None = None
    """The workdir of the sweep that it belongs to."""


def _changes(settings: dict[str, Any], workdir: Place) -> list[str]:
    """Of those that a run allows."""
    if not (path := workdir / workdirs.CONFIG_NAME).exists():
        return []
    workdirs.require_kind(workdir, "model")
    stored = comparable(migrate.stored(workdirs.read_json(path)))
    return workdirs.require_same(path, stored, comparable(settings), FREE_KEYS)


def _require_same_corpora(corpora: dict[str, str], path: Place) -> None:
    """The root may have moved, so it is known by what it holds."""
    stored = workdirs.read_json(path) if path.exists() else {}
    if others := sorted(name for name in stored | corpora if stored.get(name) != corpora.get(name)):
        raise InputError(
            f"data.root: {', '.join(others)} is not as when {path.parent} began: "
            "use another workdir, or the root that it began with"
        )


class Run:
    """Its state is on the host. Of several hosts, only the first writes more than checkpoints."""

    def __init__(
        self,
        trial: Trial,
        task: Task,
        parents: Parents,
        state: TrainState,
        corpora: dict[str, str],
        mesh: Mesh,
        stack: contextlib.ExitStack,
    ) -> None:
        config, workdir, leads = trial.config, trial.workdir, jax.process_index() == 0
        settings = workdirs.plain(config) | {migrate.VERSION_KEY: migrate.CONFIG_VERSION}
        self._task, self._mesh = task, mesh
        self._other = None
        if config.blend.share:
            self._other = parents.params("blend.model", task, state.params)
        if leads:
            stack.enter_context(workdirs.exclusive(workdir))
        changes = _changes(settings, workdir)
        if parents.resumes:
            _require_same_corpora(corpora, workdir / CORPORA_NAME)
        self._store = stack.enter_context(checkpoints.open_checkpoints(workdir))
        fresh = Snapshot(state, Best._make([state.step, np.float32(np.inf), state.params]))
        restored = checkpoints.restore(self._store, meshes.replicate(mesh, fresh))
        self.first, self.best = jax.device_get(restored)
        self.start = int(self.first.step)
        if self.start > config.steps:
            raise InputError(
                f"{workdir} is already at step {self.start}, past steps={config.steps}"
            )
        self._weights = self.journal = None
        if not leads:
            return
        self._weights = WeightsFile(task, settings, workdir, self.best, self._other)
        check_trained(workdir, config)
        parents.keep()
        if corpora or (workdir / CORPORA_NAME).exists():
            workdirs.write_json(workdir / CORPORA_NAME, corpora)
        # A kill can fall between a checkpoint and its export.
        if not self._weights.is_up_to_date or any(
            x.startswith(("blend", "after_")) for x in changes
        ):
            self._weights.write(self.best)
        workdirs.write_json(workdir / workdirs.CONFIG_NAME, settings)
        if "init_from" in parents.records:
            workdirs.write_json(workdir / ORIGIN_NAME, parents.records["init_from"])
        self.journal = Journal(workdir, self.start, trial.on_validation)
        stack.callback(self.journal.close)

    def note(self, step: int, record: dict[str, float], state: TrainState, saves: bool) -> None:
        to_beat = float(self.best.loss) if self._task.config.validation.keeps == "best" else np.inf
        if step and (loss := record.get("validation_loss", np.nan)) < to_beat:
            self.best = Best._make([state.step, np.float32(loss), state.settled_params])
        if record and self.journal:
            self.journal.write(step, record)
        if saves:
            if self.journal:
                self.journal.flush()
            checkpoints.save(self._store, meshes.replicate(self._mesh, Snapshot(state, self.best)))
            if self._weights:
                self._weights.write(self.best)

    def model(self) -> Model:
        if self._weights:
            return self._weights.model(self.best)
        return self._task.exported(blended(self._task, self.best, self._other), {})
