"""Trains a denoiser, or an isolator, to leave only the scene's `voice`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float

from nkf_jax.data.scenes import Scene
from nkf_jax.denoiser.masks import Denoised, Noisy, make_denoiser
from nkf_jax.dsp.erle import erle
from nkf_jax.dsp.planes import Planes
from nkf_jax.dsp.stft import overlap_add, stft
from nkf_jax.filters.protocol import Filter, Params
from nkf_jax.filters.registry import with_settings
from nkf_jax.training import losses
from nkf_jax.training.tasks.behind import BehindTask, Cancelled, voice_error
from nkf_jax.training.tasks.task import Lesson, Validator

_LEAST_ERROR = 3e-4
"""Under which a scene counts as perfect."""
_WORD_FRAMES = 8


class Wanted(NamedTuple):
    voice: Any
    """Its spectra, or with `loss.window` the first hop of each frame."""
    talking: Bool[Array, "frames *scenes"]


class NoiseTask(BehindTask):
    new_layers = ("company",)

    def _denoiser(self) -> tuple[Filter, Callable[..., Noisy]]:
        layout = self.for_training(self.layout)
        return with_settings(self.part, make_denoiser, layout, **self.settings)

    @functools.cached_property
    def _heard(self) -> Callable[[Cancelled, Any], tuple[Noisy, Any]]:
        hear, (window, hop) = jax.vmap(self._denoiser()[1]), (self.layout.window, self.layout.hop)

        def heard(x: Cancelled, voice: Array) -> tuple[Noisy, Any]:
            noisy = hear(*x, jnp.zeros(frames := len(x.mic.re)))
            if not self.config.loss.window:
                return noisy, stft(voice, window, hop)
            return noisy, jnp.pad(voice, (window - hop, 0))[: frames * hop].reshape(frames, hop)

        return jax.jit(heard)

    def init_params(self, key: Array) -> Params:
        return self._denoiser()[0].init_params(key)

    def example(self, scene: Scene, key: tuple[int, ...]) -> tuple[Noisy, Wanted]:
        scene, cues, talking = self.as_heard(scene, key)
        voice = scene.near if scene.voice is None else scene.voice
        noisy, wanted = jax.device_get(self._heard(self.cancelled(scene, cues), voice))
        return noisy, Wanted._make([wanted, talking])

    def floats_per_sample(self, channels: int) -> int:
        return 10 * self.layout.bins // self.layout.hop

    def lesson(self, batch: tuple[Noisy, Wanted], mesh: Mesh | None = None) -> Lesson:
        return self.side_by_side(self._denoiser()[0], batch, self.layout.bins)

    def _as_played(self, sound: Planes, wanted: Wanted) -> tuple[Planes, Wanted]:
        """Overlapping frames add up to one sound, which is judged in frames of `loss.window`."""
        (window, hop), own = (self.layout.window, self.layout.hop), self.config.loss.window
        out = overlap_add(sound.map(lambda x: x.swapaxes(0, 1)), window, hop)
        voice = jnp.swapaxes(wanted.voice[window // hop - 1 :], 0, 1).reshape(out.shape)
        played, said = (
            stft(x, own, own // 2).map(lambda y: y.swapaxes(0, 1)) for x in (out, voice)
        )
        nearest = (own // 2 * np.arange(len(played.re)) + window // 2) // hop - 1
        return played, Wanted(said, wanted.talking[nearest])

    def loss(self, outputs: Denoised, wanted: Wanted, power: Float[Array, ""]) -> Float[Array, ""]:
        config = self.config.loss
        judged = (
            self._as_played(outputs.sound, wanted) if config.window else (outputs.sound, wanted)
        )
        out, (voice, talking) = judged
        if config.name != "denoising":
            each_bin = jnp.broadcast_to(talking[..., None], out.re.shape)
            out, voice, talking = jax.tree.map(
                lambda x: x.reshape(len(x), -1), (out, voice, each_bin)
            )
            return losses.own_loss(out, voice, config, talking=talking, power=power)
        noise_weight = jnp.where(talking[..., None], config.noise_weight, config.lone_noise_weight)
        each = losses.compressed_error(
            out, voice, noise_weight, config.compression, config.floor, (0, 2)
        )
        each += config.suppressed_weight * losses.segment_error(
            out, voice, power, config.segment_frames, config.floor, (0, 2)
        )
        # Under a power below 1, harm to a clean voice weighs as much as noise left in a loud room.
        loss = jnp.mean(
            (each + _LEAST_ERROR) ** config.scene_power - _LEAST_ERROR**config.scene_power
        )
        if "dropout_weight" in config:
            lost = losses.dropout_error(out, voice, talking, _WORD_FRAMES, config.floor)
            loss += config.dropout_weight * lost
        if outputs.voice is None:
            return loss
        return loss + config.voice_weight * voice_error(outputs.voice, wanted.talking)

    def validator(self, scenes: list[Scene]) -> Validator:
        """Its ERLE is by how much the whole model lowers all that is not the voice."""
        voices = [scene.near if scene.voice is None else scene.voice for scene in scenes]

        def summarise(loss: np.ndarray, outs: np.ndarray, _: np.ndarray) -> dict[str, float]:
            each = zip((scene.mic for scene in scenes), voices, outs, strict=True)
            erles = [erle(mic - x, out - x) for mic, x, out in each if (mic - x).any()]
            return {
                "validation_loss": float(loss),
                "validation_erle": float(np.mean(erles or [np.nan])),
            }

        return Validator(*self.held_out(scenes), summarise)
