"""Batches as a pure function of the step, so that a run resumes without any data state."""

import bisect
import collections
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from ml_collections import ConfigDict

from nkf_jax.data.live import as_heard_live
from nkf_jax.data.sampler import Sampler
from nkf_jax.data.scenes import Scene
from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.filters.lookup import make_layout, takes
from nkf_jax.filters.protocol import Cues

# Separate random streams.
_TRAINING, _VALIDATION, _CHOICE, _LIVE = 1, 2, 3, 4


class Stage(NamedTuple):
    """One entry of the curriculum."""

    start: int
    seconds: float
    scenes: int
    bins: int
    loss_power: float
    headset_share: float


class Example(NamedTuple):
    """One scene, with what the aligner and the simulator say of each hop."""

    ref: Float[np.ndarray, "channels samples"]
    echo: Float[np.ndarray, " samples"]
    near: Float[np.ndarray, " samples"]
    cues: Cues
    talking: Bool[np.ndarray, " frames"]


class Batch(NamedTuple):
    """Every array but the last has the scenes on its first axis."""

    ref: Float[Array, "scenes channels samples"]
    echo: Float[Array, "scenes samples"]
    near: Float[Array, "scenes samples"]
    cues: Cues
    talking: Bool[Array, "scenes frames"]
    bins: Int[Array, "scenes bins"]
    headset: Bool[Array, " scenes"]
    """Scenes whose echo is left out of the mix, while the reference plays on."""
    loss_power: Float[Array, ""]


def make_example(config: ConfigDict, scene: Scene, key: tuple[int, ...]) -> Example:
    layout = make_layout(config.model.to_dict())
    rng = np.random.default_rng((_LIVE, *key))
    scene, cues = as_heard_live(rng, scene, layout.hop, config.data.live)
    centres = np.maximum(layout.hop * (1 + np.arange(len(cues.lead))) - layout.window // 2, 0)
    ref, echo, near, talking = scene
    return Example(np.atleast_2d(ref), echo, near, cues, talking[centres])


def make_batch(
    examples: Sequence[Example],
    bins: Int[np.ndarray, "scenes bins"],
    headset: Bool[np.ndarray, " scenes"],
    loss_power: float,
) -> Batch:
    stacked = jax.tree.map(lambda *rows: np.stack(rows), *examples)
    return Batch._make([*stacked, bins, headset, np.asarray(loss_power, np.float32)])


def stages(config: ConfigDict) -> list[Stage]:
    columns = [config.curriculum[name] for name in Stage._fields]
    return [Stage(*row) for row in zip(*columns, strict=True)]


def sample_bins(
    rng: np.random.Generator, scenes: int, count: int, total: int, low_bias: float
) -> Int[np.ndarray, "scenes bins"]:
    """One bin from each of `count` strata, which are narrower in the bass. 0 gives all bins."""
    if count == 0 or total == 0:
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
    stereo = config.data.stereo
    has_stereo = (
        stereo.every and config.data.device.share and takes(config.model.to_dict()).ref_channels > 1
    )

    @functools.lru_cache(maxsize=rows * (4 * config.data.pool + 1))
    def example(row: int, number: int, samples: int, channels: int) -> Example:
        key = _TRAINING, config.seed, row, number
        return make_example(config, sampler(key, samples, channels), key)

    def batch(step: int) -> Batch:
        stage = curriculum[bisect.bisect_right(config.curriculum.start, step) - 1]
        rng = np.random.default_rng((_CHOICE, config.seed, step))
        two = bool(has_stereo and step >= stereo.start and step % stereo.every == 0)
        oldest = step // config.data.reuse // (stereo.every if two else 1)
        numbers = oldest + rng.integers(config.data.pool, size=stage.scenes)
        own_rows = np.split(np.arange(stage.scenes), hosts)[host]
        samples = round(stage.seconds * SCENE_RATE)
        examples = [example(int(row), int(numbers[row]), samples, 1 + two) for row in own_rows]
        bins = sample_bins(rng, stage.scenes, stage.bins, total_bins, config.data.low_bin_bias)
        headset = rng.random(stage.scenes) < stage.headset_share
        return make_batch(examples, bins[own_rows], headset[own_rows], stage.loss_power)

    return batch


def validation_scenes(sampler: Sampler, count: int, seconds: float) -> list[Scene]:
    """The same for every seed, so that runs can be compared."""
    return [sampler((_VALIDATION, number), round(seconds * SCENE_RATE)) for number in range(count)]


def prefetch(make: Callable[[int], Batch], steps: Iterable[int], ahead: int = 4) -> Iterator[Batch]:
    with ThreadPoolExecutor(1) as pool:
        queue: collections.deque[Future[Batch]] = collections.deque()
        for step in steps:
            queue.append(pool.submit(make, step))
            if len(queue) > ahead:
                yield queue.popleft().result()
        while queue:
            yield queue.popleft().result()
