"""Batches as a pure function of the step, so that a run resumes without any data state."""

import collections
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from nkf_jax.data.sampler import Sampler
from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.training.examples import Examples, Key
from nkf_jax.training.tasks.task import CHOICE, Stage, Task, stages

_STEPS_AHEAD = 16
"""For which workers are asked to make scenes."""


class Batch(NamedTuple):
    scenes: Any
    """The task's."""
    loss_power: Float[Array, ""]


class Batches:
    """`step -> this host's share of the batch`.

    A step looks at only a few bins, so making a scene costs more than training on it. Each row
    of the batch therefore draws from a sliding pool that gains a scene every `data.reuse` steps.
    """

    def __init__(self, task: Task, sampler: Sampler, host: int = 0, hosts: int = 1) -> None:
        self._task, self._sampler, self._host, self._hosts = task, sampler, host, hosts
        self._config, self._stages = task.config, stages(task.config)
        self.examples = Examples(task, sampler)

    def __call__(self, step: int) -> Batch:
        stage, keys, rng = self._plan(step)
        self.examples.forget(lambda key: key.number < self._oldest(step, key.channels))
        if step == stage["start"]:
            self.examples.forget(lambda key: key.samples != keys[0].samples)
        examples = self.examples.get(keys)
        if self._config.data.workers:
            later = range(step + 1, step + 1 + _STEPS_AHEAD)
            self.examples.order(key for ahead in later for key in self._plan(ahead)[1])
        scenes = self._task.batch(examples, stage, rng, [key.row for key in keys])
        return Batch._make([scenes, np.asarray(stage["loss_power"], np.float32)])

    def close(self) -> None:
        self.examples.close()

    def _oldest(self, step: int, channels: int) -> int:
        data = self._config.data
        return step // data.reuse // (data.stereo.every if channels > 1 else 1)

    def _plan(self, step: int) -> tuple[Stage, list[Key], np.random.Generator]:
        config, channels = self._config, self._task.channels(self._sampler, step)
        stage = [stage for stage in self._stages if stage["start"] <= step][-1]
        rng = np.random.default_rng((CHOICE, self._task.data_seed, step))
        numbers = self._oldest(step, channels) + rng.integers(
            config.data.pool, size=stage["scenes"]
        )
        rows = np.split(np.arange(stage["scenes"]), self._hosts)[self._host].tolist()
        samples = round(stage["seconds"] * SCENE_RATE)
        size = 4 * samples * self._task.floats_per_sample(channels)
        return stage, [Key(n, int(numbers[n]), samples, channels, size) for n in rows], rng


def prefetch(
    make: Callable[[int], Batch], steps: Iterable[int], ahead: int = 4
) -> Generator[Batch, None, None]:
    with ThreadPoolExecutor(1) as pool:
        queue: collections.deque[Future[Batch]] = collections.deque()
        for step in steps:
            queue.append(pool.submit(make, step))
            if len(queue) > ahead:
                yield queue.popleft().result()
        while queue:
            yield queue.popleft().result()
