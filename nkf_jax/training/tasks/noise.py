"""Trains a denoiser to leave only the voice, in the output of a canceller that stays as it is."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float
from ml_collections import ConfigDict

from nkf_jax.backends.c.compiler import can_build
from nkf_jax.backends.c.training_ffi import SCANS
from nkf_jax.backends.jax.lanes import in_lanes
from nkf_jax.data.scenes import Scene
from nkf_jax.denoiser.masks import Noisy, make_denoiser
from nkf_jax.dsp.planes import Planes
from nkf_jax.dsp.stft import stft
from nkf_jax.errors import InputError
from nkf_jax.files.workdirs import plain
from nkf_jax.filters.lookup import make_layout, own_settings
from nkf_jax.filters.protocol import Cues, Filter, Frame, Params, for_each
from nkf_jax.filters.registry import with_settings
from nkf_jax.pipeline.frame import DENOISER, Given, make_frame
from nkf_jax.pipeline.policy import Verdict
from nkf_jax.training import losses
from nkf_jax.training.tasks.task import Lesson, Task, Validator, spectra, stacked, stages
from nkf_jax.weights.archive import Model
from nkf_jax.weights.load import with_denoiser


class Example(NamedTuple):
    mic: Float[Array, "*scenes samples"]
    voice: Float[Array, "*scenes samples"]
    talking: Bool[Array, "*scenes frames"]
    cancelled: Planes
    """The canceller's output, in the very frames that it made."""


class NoiseTask(Task):
    denoises = True

    def __init__(self, config: ConfigDict, canceller: Model) -> None:
        super().__init__(config)
        self._canceller, model = canceller, config.model
        frames = canceller.config.get("window"), canceller.config["hop"]
        if (
            frames != (model.get("window"), model.get("hop"))
            or 2 * model.get("bins", 0) != frames[0]
        ):
            raise InputError(
                f"model: a denoiser needs the window and hop of data.canceller, {frames}, "
                "and half as many bins"
            )

    def __reduce__(self) -> tuple[type, tuple]:
        return NoiseTask, (self.config, self._canceller)

    def _denoiser(self) -> tuple[Filter, Callable[..., Any]]:
        layout, settings = make_layout(self._canceller.config), own_settings(self.config.model)
        return with_settings(DENOISER, make_denoiser, self.for_training(layout), **settings)

    @functools.cached_property
    def _cancel(self) -> Callable[..., Planes]:
        config, params, _ = self._canceller
        layout = make_layout(config)._replace(over_bins=in_lanes)
        model, scan = make_frame(config, layout, True), SCANS["native" if can_build() else "jax"]

        def step(params: Params, state: Any, frame: Frame) -> tuple[Any, Any]:
            return model.step(params, state, Given(frame, Verdict.cancel(), jnp.ones(())))

        @functools.partial(jax.jit, static_argnums=1)
        def run(params: Params, has_echo: bool, ref: Array, mic: Array, cues: Cues) -> Planes:
            played, heard = (stft(x, layout.window, layout.hop) for x in (ref, mic))
            if not has_echo:
                return heard
            frames = Frame(played, heard, cues)
            return scan(Filter(model.init, step), params, model.init(), frames)[1][0]

        return functools.partial(run, jax.device_put(params, jax.local_devices(backend="cpu")[0]))

    def init_params(self, key: Array) -> Params:
        return self._denoiser()[0].init_params(key)

    def example(self, scene: Scene, key: tuple[int, ...]) -> Example:
        scene, cues, talking = self.as_heard(scene, key)
        cancelled = jax.device_get(self._cancel(bool(scene.ref.any()), scene.ref, scene.mic, cues))
        voice = scene.near if scene.voice is None else scene.voice
        return Example._make([scene.mic, voice, talking, cancelled])

    def floats_per_sample(self, channels: int) -> int:
        return 2 + self.config.model.window // self.config.model.hop

    def lesson(self, batch: Example, mesh: Mesh | None = None) -> Lesson:
        """It has all bins, and the scenes are on a last axis."""
        (denoiser, measure), layout = self._denoiser(), make_layout(self._canceller.config)
        mic, voice = (spectra(layout, mesh, x) for x in (batch.mic, batch.voice))
        measured = jax.vmap(jax.vmap(measure))(mic - batch.cancelled, batch.cancelled)
        both = (
            Noisy(batch.cancelled, measured, jnp.zeros(batch.talking.shape)),
            (voice, batch.talking[..., None]),
        )
        inputs, wanted = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), both)
        each = Filter(lambda: for_each(denoiser.init(), len(batch.mic)), in_lanes(denoiser.step))
        return Lesson(each, inputs, wanted, len(batch.mic) * layout.bins)

    def loss(self, outputs: Planes, wanted: tuple, power: Float[Array, ""]) -> Float[Array, ""]:
        config, (voice, talking) = self.config.loss, wanted
        if config.name != "denoising":
            return losses.own_loss(outputs, voice, config, talking=talking, power=power)
        noise_weight = jnp.where(talking, config.noise_weight, config.lone_noise_weight)
        by_segment = config.suppressed_weight * losses.segment_error(outputs, voice, power, config)
        return losses.compressed_error(outputs, voice, noise_weight, config) + by_segment

    def validator(self, scenes: list[Scene]) -> Validator:
        """Its ERLE is by how much it lowers all that is not the voice."""
        batch = stacked([self.example(scene, (number,)) for number, scene in enumerate(scenes)])

        @self.compiled
        def scores(params: Params, batch: Example) -> dict[str, Array]:
            lesson, power = self.lesson(batch), jnp.float32(stages(self.config)[-1]["loss_power"])
            out, voice = self.outputs(params, lesson), lesson.wanted[0]
            before, after = (
                (x - voice).power().sum((0, 1)) + 1e-9 for x in (lesson.inputs.sound, out)
            )
            return {
                "validation_loss": self.loss(out, lesson.wanted, power),
                "validation_erle": jnp.mean(10 * jnp.log10(before / after)),
            }

        return lambda params: {name: float(x) for name, x in scores(params, batch).items()}

    def exported(self, params: Params, provenance: dict[str, Any]) -> Model:
        """With its canceller."""
        settings = plain(self.config)
        own = own_settings(settings["model"] | settings["after_training"])
        return with_denoiser(self._canceller, Model(own, params, provenance))
