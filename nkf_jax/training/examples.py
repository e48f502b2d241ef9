"""Makes the scenes that batches draw from, here or in other processes, and keeps them a while."""

import collections
import functools
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float
from ml_collections import ConfigDict

from nkf_jax.data.live import as_heard_live
from nkf_jax.data.sampler import Sampler
from nkf_jax.data.scenes import Scene
from nkf_jax.dsp.planes import Planes
from nkf_jax.filters.protocol import Cues
from nkf_jax.training.defaults import denoises
from nkf_jax.training.frozen import cancelled

TRAINING, VALIDATION, CHOICE, LIVE = 1, 2, 3, 4
"""Separate random streams."""
_IDLE_SECONDS = 30
"""After which a worker ends, so that none outlives a run that was killed."""


class Example(NamedTuple):
    """One scene, with what the aligner and the simulator say of each hop."""

    ref: Float[np.ndarray, "channels samples"]
    echo: Float[np.ndarray, " samples"]
    near: Float[np.ndarray, " samples"]
    cues: Cues
    talking: Bool[np.ndarray, " frames"]
    cancelled: Planes | None = None
    """For a denoiser, the canceller's output. `near` is then the voice, and `echo` all the rest."""


class Key(NamedTuple):
    row: int
    number: int
    samples: int
    channels: int
    overlap: int = 0
    """Hops in a window, where spectra are kept too."""

    @property
    def bytes(self) -> int:
        return 4 * self.samples * (self.channels + 2 + self.overlap)


def make_example(config: ConfigDict, scene: Scene, key: tuple[int, ...]) -> Example:
    hop = config.model.hop
    rng = np.random.default_rng((LIVE, *key))
    scene, cues = as_heard_live(rng, scene, hop, config.data.live)
    ends = hop * (1 + np.arange(len(cues.lead)))
    centres = np.maximum(ends - config.model.get("window", hop) // 2, 0)
    assert scene.talking is not None
    made = Example(np.atleast_2d(scene.ref), scene.echo, scene.near, cues, scene.talking[centres])
    if not denoises(config):
        return made
    voice = scene.near if scene.voice is None else scene.voice
    out = cancelled(config.data.canceller, scene.ref, scene.mic, cues)
    return made._replace(echo=scene.mic - voice, near=voice, cancelled=jax.device_get(out))


def _training_example(config: ConfigDict, sampler: Sampler, key: Key) -> Example:
    seed = TRAINING, config.seed, key.row, key.number
    return make_example(config, sampler(seed, key.samples, key.channels), seed)


_in_this_worker: list[Callable[[Key], Example]] = []


def _start_worker(make: Callable[[Key], Example]) -> None:
    _in_this_worker.append(make)


def _work(key: Key) -> Example:
    return _in_this_worker[-1](key)


class Examples:
    """Each is a pure function of its key, so neither workers nor the cache change a batch."""

    def __init__(self, config: ConfigDict, sampler: Sampler) -> None:
        self._make = functools.partial(_training_example, config, sampler)
        self._room = config.data.cache_megabytes * 10**6
        self._kept: collections.OrderedDict[Key, Example | Future] = collections.OrderedDict()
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

    def get(self, keys: list[Key]) -> list[Example]:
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
