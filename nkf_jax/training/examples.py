"""Makes the scenes that batches draw from, here or in other processes, and keeps them a while."""

import collections
import functools
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from typing import Any, NamedTuple

from nkf_jax.data.sampler import Sampler
from nkf_jax.training.tasks.task import TRAINING, Task

_IDLE_SECONDS = 30
"""After which a worker ends, so that none outlives a run that was killed."""


class Key(NamedTuple):
    row: int
    number: int
    samples: int
    channels: int
    bytes: int


def _training_example(task: Task, sampler: Sampler, key: Key) -> Any:
    seed = TRAINING, task.data_seed, key.row, key.number
    return task.example(sampler(seed, key.samples, key.channels), seed)


_in_this_worker: list[Callable[[Key], Any]] = []


def _start_worker(make: Callable[[Key], Any]) -> None:
    _in_this_worker.append(make)


def _work(key: Key) -> Any:
    return _in_this_worker[-1](key)


class Examples:
    """Each is a pure function of its key, so neither workers nor the cache change a batch."""

    def __init__(self, task: Task, sampler: Sampler) -> None:
        self._make, config = functools.partial(_training_example, task, sampler), task.config
        self._room = config.data.cache_megabytes * 10**6
        self._kept: collections.OrderedDict[Key, Any] = collections.OrderedDict()
        self._workers = None
        if config.data.workers:
            # Unlike the standard library's, its workers need no fork and no guard in the script.
            import loky

            self._workers = loky.ProcessPoolExecutor(
                config.data.workers,
                timeout=_IDLE_SECONDS,
                initializer=_start_worker,
                initargs=(self._make,),
                env={"JAX_PLATFORMS": "cpu", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
            )

    @property
    def bytes(self) -> int:
        return sum(key.bytes for key in self._kept)

    def order(self, keys: Iterable[Key]) -> None:
        """Has the workers begin on those that there is room for."""
        free = self._room - self.bytes
        for key in keys:
            if self._workers and key not in self._kept and key.bytes <= free:
                self._kept[key], free = self._workers.submit(_work, key), free - key.bytes

    def get(self, keys: list[Key]) -> list[Any]:
        for key in keys:
            if key not in self._kept:
                self._kept[key] = (
                    self._workers.submit(_work, key) if self._workers else self._make(key)
                )
            self._kept.move_to_end(key)
        found = [self._kept[key] for key in keys]
        excess = self.bytes - self._room
        while excess > 0:
            excess -= self._kept.popitem(last=False)[0].bytes
        return [x.result() if isinstance(x, Future) else x for x in found]

    def forget(self, is_past: Callable[[Key], bool]) -> None:
        for key in [*filter(is_past, self._kept)]:
            del self._kept[key]

    def close(self) -> None:
        if self._workers:
            self._workers.shutdown(kill_workers=True)
