"""Trains a detector to say when the near end talks."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from nkf_jax.data.scenes import Scene
from nkf_jax.denoiser.detector import Detector, make_detector
from nkf_jax.denoiser.spectrum import InBands
from nkf_jax.dsp.planes import Planes
from nkf_jax.filters.protocol import Params
from nkf_jax.filters.registry import with_settings
from nkf_jax.training.tasks.behind import BehindTask, voice_error
from nkf_jax.training.tasks.task import CHOICE, Lesson, Validator

_UNSUPPRESSED = 0.2
"""The share of scenes that it hears with no suppressor, since it also serves models with none."""


class VoiceTask(BehindTask):
    @functools.cached_property
    def _detector(self) -> Detector:
        layout = self.for_training(self.layout)
        return with_settings(self.part, make_detector, layout, **self.settings)

    @functools.cached_property
    def _heard(self) -> Callable[[Planes, Planes], InBands]:
        _, hear, every = self._detector
        return jax.jit(lambda *both: jax.vmap(hear)(*(x.at(np.s_[::every]) for x in both)))

    def init_params(self, key: Array) -> Params:
        return self._detector.judge.init_params(key)

    def example(self, scene: Scene, key: tuple[int, ...]) -> tuple[InBands, np.ndarray]:
        scene, cues, talking = self.as_heard(scene, key)
        mic, filtered, suppressed = self.cancelled(scene, cues)
        is_plain = np.random.default_rng((CHOICE, *key)).random() < _UNSUPPRESSED
        heard = self._heard(mic, filtered if is_plain else suppressed)
        return jax.device_get(heard), talking[:: self._detector.every]

    def floats_per_sample(self, channels: int) -> int:
        return 1

    def lesson(self, batch: tuple[InBands, Array], mesh: Mesh | None = None) -> Lesson:
        return self.side_by_side(self._detector.judge, batch, 1)

    def loss(self, outputs: Array, wanted: Array, power: Float[Array, ""]) -> Float[Array, ""]:
        return voice_error(outputs, wanted)

    def validator(self, scenes: list[Scene]) -> Validator:
        """Its Brier score is the mean squared error of a stream's `voice_probability`."""
        window, hop = self.layout.window, self.layout.hop
        centres = np.maximum(np.arange(hop, len(scenes[0].echo), hop) - window // 2, 0)
        talking = np.array([scene.talking for scene in scenes])[:, centres]

        def summarise(loss: np.ndarray, _: np.ndarray, told: np.ndarray) -> dict[str, float]:
            brier = np.mean(np.square(told[:, : len(centres)] - talking))
            return {"validation_loss": float(loss), "validation_brier": float(brier)}

        return Validator(*self.held_out(scenes), summarise)
