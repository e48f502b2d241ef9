"""Batches as a pure function of the step, so that a run resumes without any data state."""

import bisect
import collections
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from ml_collections import ConfigDict

from nkf_jax.data.sampler import Sampler
from nkf_jax.data.scenes import Scene
from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.dsp.planes import Planes
from nkf_jax.filters.groups import members, sampled_zones, zones_of
from nkf_jax.filters.lookup import ModelConfig, make_layout, takes
from nkf_jax.filters.protocol import Cues
from nkf_jax.training.defaults import denoises
from nkf_jax.training.examples import CHOICE, VALIDATION, Example, Examples, Key

_STEPS_AHEAD = 16
"""For which workers are asked to make scenes."""


class Stage(NamedTuple):
    """One entry of the curriculum."""

    start: int
    seconds: float
    scenes: int
    bins: int
    loss_power: float
    headset_share: float


class Batch(NamedTuple):
    """Every array but the last has the scenes on its first axis."""

    ref: Float[Array, "scenes channels samples"]
    echo: Float[Array, "scenes samples"]
    near: Float[Array, "scenes samples"]
    cues: Cues
    talking: Bool[Array, "scenes frames"]
    cancelled: Planes | None
    bins: Int[Array, "scenes bins"]
    headset: Bool[Array, " scenes"]
    """Scenes whose echo is left out of the mix, while the reference plays on."""
    loss_power: Float[Array, ""]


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


def _strata(
    rng: np.random.Generator, scenes: int, count: int, total: int, bias: float
) -> np.ndarray:
    positions = (np.arange(count) + rng.random((scenes, count))) / max(count, 1)
    return np.minimum(total * positions**bias, total - 1).astype(np.int32)


def sample_bins(
    rng: np.random.Generator, scenes: int, count: int, model: ModelConfig, low_bias: float
) -> Int[np.ndarray, "scenes bins"]:
    """One bin from each of `count` strata, which are narrower in the bass. 0 gives all bins.

    Where bins share a network, it takes whole groups.
    """
    layout = make_layout(model)
    if zones := zones_of(takes(model).groups, layout):
        if (sample := sampled_zones(zones, count)) == zones:
            return np.tile(members(zones), (scenes, 1))
        biases = [low_bias] + [1.0] * len(zones)
        chosen = [
            _strata(rng, scenes, some.count, zone.count, bias)
            for some, zone, bias in zip(sample, zones, biases, strict=False)
        ]
        return members(zones, chosen)
    if count == 0 or layout.bins == 0:
        return np.tile(np.arange(layout.bins, dtype=np.int32), (scenes, 1))
    return _strata(rng, scenes, count, layout.bins, low_bias)


class Batches:
    """`step -> this host's share of the batch`.

    A step looks at only a few bins, so making a scene costs more than training on it. Each row
    of the batch therefore draws from a sliding pool that gains a scene every `data.reuse` steps.
    """

    def __init__(self, config: ConfigDict, sampler: Sampler, host: int = 0, hosts: int = 1) -> None:
        self._config, self._host, self._hosts = config, host, hosts
        self._stages, self._model = stages(config), config.model.to_dict()
        wants_stereo = config.data.stereo.every and takes(self._model).ref_channels > 1
        self._has_stereo = bool(wants_stereo and sampler.makes_stereo)
        self.examples = Examples(config, sampler)

    def __call__(self, step: int) -> Batch:
        stage, keys, rng = self._plan(step)
        self.examples.forget(lambda key: key.number < self._oldest(step, key.channels))
        if step == stage.start:
            self.examples.forget(lambda key: key.samples != keys[0].samples)
        examples = self.examples.get(keys)
        if self._config.data.workers:
            later = range(step + 1, step + 1 + _STEPS_AHEAD)
            self.examples.order(key for ahead in later for key in self._plan(ahead)[1])
        bias, rows = self._config.data.low_bin_bias, [key.row for key in keys]
        bins = sample_bins(rng, stage.scenes, stage.bins, self._model, bias)
        headset = rng.random(stage.scenes) < stage.headset_share
        return make_batch(examples, bins[rows], headset[rows], stage.loss_power)

    def close(self) -> None:
        self.examples.close()

    def _oldest(self, step: int, channels: int) -> int:
        data = self._config.data
        return step // data.reuse // (data.stereo.every if channels > 1 else 1)

    def _plan(self, step: int) -> tuple[Stage, list[Key], np.random.Generator]:
        config, stereo = self._config, self._config.data.stereo
        stage = self._stages[bisect.bisect_right(config.curriculum.start, step) - 1]
        rng = np.random.default_rng((CHOICE, config.seed, step))
        channels = 1 + (self._has_stereo and step >= stereo.start and step % stereo.every == 0)
        numbers = self._oldest(step, channels) + rng.integers(config.data.pool, size=stage.scenes)
        rows = np.split(np.arange(stage.scenes), self._hosts)[self._host].tolist()
        samples = round(stage.seconds * SCENE_RATE)
        overlap = config.model.window // config.model.hop if denoises(config) else 0
        return stage, [Key(n, int(numbers[n]), samples, channels, overlap) for n in rows], rng


def validation_scenes(sampler: Sampler, count: int, seconds: float) -> list[Scene]:
    """The same for every seed, so that runs can be compared."""
    return [sampler((VALIDATION, number), round(seconds * SCENE_RATE)) for number in range(count)]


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
