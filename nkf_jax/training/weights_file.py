"""The file that a run's weights end in."""

from importlib import metadata
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from nkf_jax.errors import InputError
from nkf_jax.files import workdirs
from nkf_jax.files.places import Place
from nkf_jax.filters.protocol import Params
from nkf_jax.training import journal, losses
from nkf_jax.training.checkpoints import Best
from nkf_jax.training.schema import PART_BY_TASK
from nkf_jax.training.tasks.task import Task
from nkf_jax.weights import archive
from nkf_jax.weights.find import WORKDIR_NAME
from nkf_jax.weights.load import load_model, part_of
from nkf_jax.weights.probe import check_code, differs, probed

ORIGIN_NAME, CORPORA_NAME = "init_from.json", "corpora.json"
_LOSS_PROBE = "loss_probe"


def blended(task: Task, best: Best, other: Params | None) -> Params:
    params, share = jax.device_get(best.params), task.config.blend.share
    return (
        jax.tree.map(lambda a, b: (1 - share) * a + share * b, params, other) if other else params
    )


def check_trained(workdir: Place, config: ConfigDict) -> None:
    """Refuses to build on results that other code made."""
    if (workdir / WORKDIR_NAME).exists():
        model = check_code(load_model(workdir, part := PART_BY_TASK[config.task]), str(workdir))
        stored = part_of(model, part).provenance.get(_LOSS_PROBE)
        if stored and differs(losses.own_response(config.loss), stored):
            raise InputError(
                f"{workdir} was trained with other code for the loss {config.loss.name!r}: "
                "undo the edit, or use another workdir"
            )


class WeightsFile:
    """It never overwrites a file that this run did not write."""

    def __init__(
        self, task: Task, settings: dict[str, Any], workdir: Place, best: Best, other: Params | None
    ) -> None:
        """`best` is that of the run's latest checkpoint, and `other` is to be blended in."""
        self._task, self._workdir, self._path = task, workdir, workdir / WORKDIR_NAME
        self._settings = {key: x for key, x in settings.items() if key != "distributed"}
        self._other, self._written, claimed = other, self._contents(), self._claim()
        self.is_up_to_date = claimed == (int(best.step), best.loss)
        # Its checkpoint may be gone, but its step and loss are still in the log.
        records = workdirs.read_records(workdir / journal.NAME)
        logged = [(x["step"], np.float32(x.get("validation_loss") or np.nan)) for x in records]
        is_own = np.isfinite(best.loss) and (self.is_up_to_date or claimed in logged)
        if self._written is not None and not is_own:
            raise self._refusal()

    def write(self, best: Best) -> None:
        if not np.isfinite(float(best.loss)):
            return
        if self._contents() not in (None, self._written):
            raise self._refusal()
        archive.save(self._path, self.model(best))
        self._written = self._contents()

    def model(self, best: Best) -> archive.Model:
        provenance = {
            "config": self._settings,
            "step": int(best.step),
            "validation_loss": float(best.loss),
            "versions": {name: metadata.version(name) for name in ("jax", "flax", "optax")},
        }
        if (corpora := self._workdir / CORPORA_NAME).exists():
            provenance["corpora"] = workdirs.read_json(corpora)
        if (origin := self._workdir / ORIGIN_NAME).exists():
            provenance["init_from"] = workdirs.read_json(origin)
        if response := losses.own_response(self._task.config.loss):
            provenance[_LOSS_PROBE] = response
        model = self._task.exported(blended(self._task, best, self._other), provenance)
        return probed(model, self._task.part)

    def _contents(self) -> bytes | None:
        return self._path.read_bytes() if self._path.exists() else None

    def _claim(self) -> tuple | None:
        try:
            part = self._task.part
            provenance = part_of(load_model(self._path, part), part).provenance
            return provenance["step"], np.float32(provenance["validation_loss"])
        except (InputError, KeyError, TypeError, ValueError):
            return None

    def _refusal(self) -> InputError:
        return InputError(
            f"{self._path} is not from this run's checkpoints, and would be overwritten: move it, "
            "or use another workdir. To start from it, give it as init_from"
        )
