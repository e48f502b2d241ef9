"""What the train step, the loop and the batches ask of a task."""

import abc
import copy
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Bool, Float
from ml_collections import ConfigDict

from nkf_jax.backends.c.training_ffi import SCANS
from nkf_jax.backends.jax.lanes import in_lanes
from nkf_jax.data.misalignment import as_heard_live
from nkf_jax.data.sampler import Sampler
from nkf_jax.data.scenes import Scene
from nkf_jax.data.tracked import as_tracked
from nkf_jax.dsp.planes import Planes
from nkf_jax.dsp.stft import stft
from nkf_jax.filters.layout import Layout
from nkf_jax.filters.protocol import Cues, Filter, Params
from nkf_jax.training.schema import PART_BY_TASK
from nkf_jax.weights.archive import Model

TRAINING, VALIDATION, CHOICE, LIVE = 1, 2, 3, 4
"""Separate random streams."""

Stage = dict[str, Any]
"""One entry of the curriculum."""
Numbers = dict[str, Any]
"""The values of some of a config's keys, in which the trials of a stack differ."""


class Validator(NamedTuple):
    measure: Callable[[Params, Numbers, Any], tuple]
    """Pure. Its last argument is `given`."""
    given: Any
    summarise: Callable[..., dict[str, float]]


def stages(config: ConfigDict) -> list[Stage]:
    """A start under 1 is a share of the steps."""
    starts = [round(x * config.steps) if x < 1 else x for x in config.curriculum.start]
    names, columns = zip(*(config.curriculum.to_dict() | {"start": starts}).items(), strict=True)
    return [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]


def stacked(examples: list[Any]) -> Any:
    return jax.tree.map(lambda *rows: np.stack(rows), *examples)


def spectra(layout: Layout, mesh: Mesh | None, signals: Float[Array, "scenes ..."]) -> Planes:
    transform = functools.partial(stft, window=layout.window, hop=layout.hop)
    if mesh and mesh.size > 1:
        # XLA cannot split an FFT, and would gather every scene on every device.
        by_scene = PartitionSpec(*mesh.axis_names)
        transform = jax.shard_map(transform, mesh=mesh, in_specs=by_scene, out_specs=by_scene)
    return transform(signals)


class Lesson(NamedTuple):
    """One step to run over a batch. `inputs` and `wanted` have the frames on their first axis."""

    filter: Filter
    inputs: Any
    wanted: Any
    width: int
    """The values of a frame, over which the loss is a mean."""


class Task(abc.ABC):
    """Pure, and small enough to be sent to the processes that make examples."""

    new_layers: tuple[str, ...] = ()
    """Those that a parent may lack. They then start afresh."""

    def __init__(self, config: ConfigDict) -> None:
        self.config, self.part = config, PART_BY_TASK[config.task]

    @property
    def data_seed(self) -> int:
        return self.config.seed if self.config.data.seed < 0 else self.config.data.seed

    def with_numbers(self, numbers: Numbers) -> "Task":
        """They may be traced."""
        task, flat = copy.copy(self), flatten_dict(self.config.to_dict(), sep=".")
        task.config = (
            ConfigDict(unflatten_dict(flat | numbers, sep=".")) if numbers else self.config
        )
        return task

    def held_out_loss(self, params: Params, numbers: Numbers, batch: Any) -> Float[Array, ""]:
        lesson, power = self.lesson(batch), jax.numpy.float32(stages(self.config)[-1]["loss_power"])
        return self.with_numbers(numbers).loss(self.outputs(params, lesson), lesson.wanted, power)

    @abc.abstractmethod
    def init_params(self, key: Array) -> Params: ...

    @abc.abstractmethod
    def example(self, scene: Scene, key: tuple[int, ...]) -> Any:
        """What is kept of a scene: a tree of arrays."""

    @abc.abstractmethod
    def floats_per_sample(self, channels: int) -> int:
        """The size of an example."""

    @abc.abstractmethod
    def lesson(self, batch: Any, mesh: Mesh | None = None) -> Lesson: ...

    @abc.abstractmethod
    def loss(self, outputs: Any, wanted: Any, power: Float[Array, ""]) -> Float[Array, ""]: ...

    @abc.abstractmethod
    def validator(self, scenes: list[Scene]) -> Validator:
        """Its loss is that of the curriculum's last stage."""

    @abc.abstractmethod
    def exported(self, params: Params, provenance: dict[str, Any]) -> Model: ...

    def channels(self, sampler: Sampler, step: int) -> int:
        return 1

    def batch(self, examples: list, stage: Stage, rng: np.random.Generator, rows: list[int]) -> Any:
        """These are the `rows` of a step's batch. Every array has the scenes on its first axis."""
        return stacked(examples)

    def first_state(self, lesson: Lesson, key: Array) -> Any:
        return lesson.filter.init()

    def outputs(self, params: Params, lesson: Lesson) -> Any:
        return self.scan(lesson.filter, params, lesson.filter.init(), lesson.inputs)[1]

    def scan(self, filter_: Filter, params: Params, state: Any, inputs: Any) -> tuple[Any, Any]:
        return SCANS[self.config.backend](filter_, params, state, inputs)

    def for_training(self, layout: Layout) -> Layout:
        detach = jax.lax.stop_gradient if self.config.optimizer.stop_gradients else layout.detach
        return layout._replace(over_bins=in_lanes, detach=detach)

    def as_heard(
        self, scene: Scene, key: tuple[int, ...]
    ) -> tuple[Scene, Cues, Bool[np.ndarray, " frames"]]:
        """Through the tracker, real or simulated. Also returns when the near end talks."""
        hop, rng = self.config.model.hop, np.random.default_rng((LIVE, *key))
        live = self.config.data.live
        is_real = live.tracked and scene.ref.any() and rng.random() < live.tracked
        scene, cues = (as_tracked if is_real else as_heard_live)(rng, scene, hop, live)
        ends = hop * (1 + np.arange(len(cues.lead)))
        assert scene.talking is not None
        return (
            scene,
            cues,
            scene.talking[np.maximum(ends - self.config.model.get("window", hop) // 2, 0)],
        )
