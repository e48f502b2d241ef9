"""The Optuna study through which workers share a sweep.

Each *attempt* at one of the sweep's trials is a trial of the study. One whose worker has died is
failed by whoever notices, and the next attempt resumes from its checkpoint.
"""

import contextlib
import re
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import filelock
from ml_collections import ConfigDict

from nkf_jax.errors import InputError, first_line, import_extra
from nkf_jax.files.storage import make_folder
from nkf_jax.training.sweeps.space import Params
from nkf_jax.weights import migrate

JOURNAL_NAME = "study.log"
METRICS = {"validation_erle": "maximize", "validation_loss": "minimize"}
_BEATS_IN_GRACE = 6


def _pruner(optuna: Any, config: ConfigDict) -> Any:
    name, after = config.pruner, config.prune_after_steps
    if name == "median":
        return optuna.pruners.MedianPruner(n_startup_trials=2, n_warmup_steps=after)
    if name == "halving":
        return optuna.pruners.SuccessiveHalvingPruner(max(after, 1), reduction_factor=3)
    if name != "none":
        raise InputError(f"pruner must be none, median or halving, not {name!r}")
    return optuna.pruners.NopPruner()


class Study:
    def __init__(self, config: ConfigDict, workdir: Path, url: str | None) -> None:
        self.optuna = optuna = import_extra("optuna")
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        self.metric = config.metric
        if self.metric not in METRICS:
            raise InputError(f"metric must be {' or '.join(METRICS)}, not {self.metric!r}")
        self._grace, self._workers = config.grace_seconds, workdir / ".workers"
        self._seed, pruner = config.search_seed, _pruner(optuna, config)
        self._last_beats: dict[int, tuple[Any, float]] = {}
        journal = optuna.storages.journal
        path = str(make_folder(workdir) / JOURNAL_NAME)
        try:
            self._study = optuna.create_study(
                storage=url
                or journal.JournalStorage(
                    journal.JournalFileBackend(path, journal.JournalFileOpenLock(path))
                ),
                study_name=workdir.resolve().name if url else "sweep",
                direction=METRICS[self.metric],
                pruner=pruner,
                load_if_exists=True,
            )
        except Exception as error:  # each database's driver has errors of its own
            cause = re.sub(r"://\S*@|password=\S*", "…", first_line(error))
            raise InputError(f"{'--storage' if url else path}: {cause}") from None

    def require_same(self, settings: dict[str, Any], comparable: Callable[[Any], Any]) -> None:
        """Hosts that share a database need not share a workdir, so it holds the config too."""
        stored = migrate.study_settings(self._study.user_attrs, settings)
        if stored is None or comparable(stored) != comparable(settings):
            raise InputError(
                f"--storage holds a sweep named {self._study.study_name!r} with a different "
                "config: use another workdir, or the one that it began in"
            )
        self._study.set_user_attr("settings", stored)

    def latest(self) -> dict[int, Any]:
        """The last attempt at each trial. Where workers queued one twice, the first counts."""
        attempts: dict[tuple[int, int], Any] = {}
        for trial in self._study.get_trials(deepcopy=False):
            if "trial" in trial.user_attrs:
                attempts.setdefault((trial.user_attrs["trial"], trial.user_attrs["attempt"]), trial)
        return {number: attempts[number, attempt] for number, attempt in sorted(attempts)}

    def claim(self, number: int, fixed: Params, last: Any) -> Any:
        """Queues an attempt, and takes the oldest in the queue. None if that is a duplicate."""
        if last is None or last.state.is_finished():
            attempt = last.user_attrs["attempt"] + 1 if last else 0
            known = fixed | (last.user_attrs.get("params", {}) if last else {})
            self._study.enqueue_trial(known, {"trial": number, "attempt": attempt, "params": known})
        trial = self._study.ask()
        # With a seed of its own for each trial, workers do not all propose the same.
        self._study.sampler = self.optuna.samplers.TPESampler(
            seed=self._seed + trial.number, n_startup_trials=5, constant_liar=True
        )
        owner = self.latest().get(trial.user_attrs.get("trial"))
        if owner is not None and owner.number == trial.number:
            return trial
        self.finish(trial, "FAIL")
        return None

    def finish(self, trial: Any, state: str, value: float | None = None) -> None:
        with contextlib.suppress(self.optuna.exceptions.UpdateFinishedTrialError):
            self._study.tell(
                trial.number, value, self.optuna.trial.TrialState[state], skip_if_finished=True
            )

    @contextlib.contextmanager
    def alive(self, trial: Any) -> Iterator[None]:
        """Shows others that this worker lives: by a lock on this host, and by a beat elsewhere."""
        name, ended = uuid.uuid4().hex, threading.Event()

        def beat() -> None:
            while not ended.wait(self._grace / _BEATS_IN_GRACE):
                with contextlib.suppress(Exception):
                    trial.set_user_attr("beat", time.time())

        beating = threading.Thread(target=beat, daemon=True)
        with filelock.FileLock(make_folder(self._workers) / name):
            trial.set_user_attr("worker", [socket.gethostname(), name])
            beating.start()
            try:
                yield
            finally:
                ended.set()
                beating.join()
                self.finish(trial, "FAIL")
        (self._workers / name).unlink(missing_ok=True)

    def fail_the_dead(self) -> None:
        for trial in self.latest().values():
            if trial.state.name == "RUNNING" and self._is_dead(trial):
                self.finish(trial, "FAIL")

    def _is_dead(self, trial: Any) -> bool:
        host, name = trial.user_attrs.get("worker", ("", ""))
        if host == socket.gethostname() and (self._workers / name).is_file():
            with contextlib.suppress(filelock.Timeout), filelock.FileLock(self._workers / name, 0):
                return True
            return False
        # Hosts' clocks differ, so only a beat that stays the same counts.
        beat, now = trial.user_attrs.get("beat"), time.monotonic()
        if self._last_beats.setdefault(trial.number, (beat, now))[0] != beat:
            self._last_beats[trial.number] = beat, now
        return now - self._last_beats[trial.number][1] > self._grace
