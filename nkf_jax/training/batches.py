"""Batches as a pure function of the step, so that a run resumes without any data state."""

import bisect
import collections
import functools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int
from ml_collections import ConfigDict

from nkf_jax.data.sampler import Sampler
from nkf_jax.data.scenes import Scene, stack_scenes
from nkf_jax.filters.protocol import BASE_RATE, make_layout

# Separate random streams.
_TRAINING, _VALIDATION, _CHOICE = 1, 2, 3


class Stage(NamedTuple):
    """One entry of the curriculum."""

    start: int
    seconds: float
    scenes: int
    bins: int
    loss_power: float
    headset_share: float


class Batch(NamedTuple):
    scenes: Scene
    bins: Int[np.ndarray | Array, "scenes bins"]
    headset: Bool[np.ndarray | Array, " scenes"]
    """Scenes whose echo is left out of the mix, while the reference plays on."""
    loss_power: Float[np.ndarray | Array, ""]


def stages(config: ConfigDict) -> list[Stage]:
    columns = [config.curriculum[name] for name in Stage._fields]
    return [Stage(*row) for row in zip(*columns, strict=True)]


def sample_bins(
    rng: np.random.Generator, scenes: int, count: int, total: int, low_bias: float
) -> Int[np.ndarray, "scenes bins"]:
    """One bin from each of `count` strata, which are narrower in the bass. 0 gives all bins."""
    if count == 0:
        return np.tile(np.arange(total, dtype=np.int32), (scenes, 1))
    positions = (np.arange(count) + rng.random((scenes, count))) / count
    return np.minimum(total * positions**low_bias, total - 1).astype(np.int32)


def make_batches(
    config: ConfigDict, sampler: Sampler, host: int = 0, hosts: int = 1
) -> Callable[[int], Batch]:
    """Returns `step -> this host's share of the batch`.

    A step looks at only a few bins, so making a scene costs more than training on it. Each row
    of the batch therefore draws from a sliding pool that gains a scene every `data.reuse` steps.
    """
    curriculum = stages(config)
    total_bins = make_layout(config.model.to_dict()).bins
    rows = max(stage.scenes for stage in curriculum) // hosts

    @functools.lru_cache(maxsize=rows * (2 * config.data.pool + 1))
    def scene(row: int, number: int, samples: int) -> Scene:
        return sampler((_TRAINING, config.seed, row, number), samples)

    def batch(step: int) -> Batch:
        stage = curriculum[bisect.bisect_right(config.curriculum.start, step) - 1]
        rng = np.random.default_rng((_CHOICE, config.seed, step))
        numbers = step // config.data.reuse + rng.integers(config.data.pool, size=stage.scenes)
        own_rows = np.split(np.arange(stage.scenes), hosts)[host]
        samples = round(stage.seconds * BASE_RATE)
        scenes = [scene(int(row), int(numbers[row]), samples) for row in own_rows]
        bins = sample_bins(rng, stage.scenes, stage.bins, total_bins, config.data.low_bin_bias)
        headset = rng.random(stage.scenes) < stage.headset_share
        power = np.asarray(stage.loss_power, np.float32)
        return Batch(stack_scenes(scenes), bins[own_rows], headset[own_rows], power)

    return batch


def validation_scenes(sampler: Sampler, count: int, seconds: float) -> list[Scene]:
    """The same for every seed, so that runs can be compared."""
    return [sampler((_VALIDATION, number), round(seconds * BASE_RATE)) for number in range(count)]


def prefetch(make: Callable[[int], Batch], steps: Iterable[int], ahead: int = 4) -> Iterator[Batch]:
    with ThreadPoolExecutor(1) as pool:
        queue: collections.deque[Future[Batch]] = collections.deque()
        for step in steps:
            queue.append(pool.submit(make, step))
            if len(queue) > ahead:
                yield queue.popleft().result()
        while queue:
            yield queue.popleft().result()
