"""Trains a canceller to leave only the near end."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from nkf_jax.data.sampler import Sampler
from nkf_jax.data.scenes import Scene
from nkf_jax.dsp.erle import erle
from nkf_jax.dsp.planes import Planes
from nkf_jax.files.workdirs import plain
from nkf_jax.filters.learned_kalman import own_parts
from nkf_jax.filters.lookup import make_filter, make_layout, takes
from nkf_jax.filters.protocol import Cues, Frame, Output, Params
from nkf_jax.training import losses
from nkf_jax.training.sampling import on_sample, picked, sample_bins
from nkf_jax.training.streams import streams
from nkf_jax.training.tasks.task import (
    Lesson,
    Numbers,
    Stage,
    Task,
    Validator,
    spectra,
    stacked,
    stages,
)
from nkf_jax.weights.archive import Model

_VALIDATION_BINS = 128


class Batch(NamedTuple):
    ref: Float[Array, "scenes channels samples"]
    echo: Float[Array, "scenes samples"]
    near: Float[Array, "scenes samples"]
    cues: Cues
    talking: Bool[Array, "scenes frames"]
    bins: Int[Array, "scenes bins"]
    headset: Bool[Array, " scenes"]
    """Scenes whose echo is left out of the mix, while the reference plays on."""


class Wanted(NamedTuple):
    """What the simulator knows of each frame."""

    near: Any
    headset: Bool[Array, "frames *bins"]
    talking: Bool[Array, "frames *bins"]
    cautious: Bool[Array, "frames *bins"]
    """Caution overrules the suppressor, which is then not to blame."""
    words: Bool[Array, "frames scenes"]
    """There is talk, and the suppressor is free to keep it."""


class EchoTask(Task):
    new_layers = tuple(f"own_{kind}" for kind in own_parts.KINDS)

    @property
    def _model(self) -> dict[str, Any]:
        return self.config.model.to_dict()

    def init_params(self, key: Array) -> Params:
        return make_filter(self._model, make_layout(self._model)).init_params(key)

    def example(self, scene: Scene, key: tuple[int, ...]) -> tuple:
        scene, cues, talking = self.as_heard(scene, key)
        return np.atleast_2d(scene.ref), scene.echo, scene.near, cues, talking

    def floats_per_sample(self, channels: int) -> int:
        return channels + 2

    def channels(self, sampler: Sampler, step: int) -> int:
        stereo, wanted = self.config.data.stereo, takes(self._model)
        is_due = stereo.every and step >= stereo.start and step % stereo.every == 0
        return min(wanted.ref_channels, 2) if is_due and sampler.makes_stereo else 1

    def batch(
        self, examples: list, stage: Stage, rng: np.random.Generator, rows: list[int]
    ) -> Batch:
        bias = self.config.data.low_bin_bias
        bins = sample_bins(rng, stage["scenes"], stage["bins"], self._model, bias)
        headset = rng.random(stage["scenes"]) < stage["headset_share"]
        return Batch._make([*stacked(examples), bins[rows], headset[rows]])

    def lesson(self, batch: Batch, mesh: Mesh | None = None) -> Lesson:
        layout = self.for_training(make_layout(self._model, ref_channels=batch.ref.shape[1]))
        ref, scenes = batch.ref if layout.ref_channels > 1 else batch.ref[:, 0], len(batch.ref)
        signals = ref, batch.near + batch.echo * ~batch.headset[:, None], batch.near
        # With no echo to find, the tracker gives no estimate.
        moved = batch.cues.moved * jnp.maximum(~batch.headset[:, None], batch.cues.delay_uncertain)
        cues = jax.tree.map(jnp.transpose, batch.cues._replace(moved=moved))
        marks = jnp.broadcast_arrays(batch.headset[None], batch.talking.T, cues.delay_uncertain > 0)
        words = marks[1] & ~marks[2]
        if not layout.bins:
            whole = (x[:, : len(cues.lead) * layout.hop] for x in signals)
            ref, mic, near = (x.reshape(scenes, -1, layout.hop).swapaxes(0, 1) for x in whole)
            filter_ = make_filter(self._model, layout._replace(scenes=scenes))
            wanted = Wanted._make([near, *(mark[..., None] for mark in marks), words])
            return Lesson(filter_, Frame(ref, mic, cues), wanted, scenes * layout.hop)
        played, heard, kept = (spectra(layout, mesh, x) for x in signals)
        filter_, inputs = on_sample(self._model, layout, Frame(played, heard, cues), batch.bins)
        in_bins = (mark.repeat(batch.bins.shape[1], 1) for mark in marks)
        wanted = Wanted._make([picked(kept, batch.bins), *in_bins, words])
        return Lesson(filter_, inputs, wanted, batch.bins.size)

    def first_state(self, lesson: Lesson, key: Array) -> Any:
        """Some bins start from a random echo path, as if the path had just changed."""
        config, filter_, bins = self.config.noise_start, lesson.filter, lesson.width
        if not config.share or filter_.disturb is None:
            return filter_.init()
        choice_key, noise_key = jax.random.split(key)
        scale = config.scale * jax.random.bernoulli(choice_key, config.share, (1, 1, bins))
        return filter_.disturb(
            filter_.init(),
            lambda taps: Planes(*scale * jax.random.normal(noise_key, (2, taps, bins))),
        )

    def loss(self, outputs: Output, wanted: Wanted, power: Float[Array, ""]) -> Float[Array, ""]:
        config, near, (filtered, suppressed, _) = self.config.loss, wanted.near, outputs
        segments = config.get("segment_frames"), config.get("floor")
        if config.name == "echo":
            return losses.segment_error(filtered, near, power, *segments)
        if config.name == "output":
            return losses.log_power(filtered, config.floor)
        if config.name != "suppression":
            offered = {"filtered": filtered, "talking": wanted.talking, "power": power}
            return losses.own_loss(suppressed, near, config, **offered)
        out = jax.tree.map(lambda a, b: jnp.where(wanted.cautious, a, b), near, suppressed)
        echo_weight = jnp.where(wanted.talking, config.echo_weight, config.lone_echo_weight)
        loss = (
            # A model that suppresses is also held to its filter's output, or it learns to mute.
            config.filtered_weight * losses.segment_error(filtered, near, power, *segments)
            + config.suppressed_weight * losses.segment_error(out, near, power, *segments)
            + losses.compressed_error(out, near, echo_weight, config.compression, config.floor)
            # Plain squared error with no echo, since the others forgive a clipped syllable.
            + config.headset_weight * jnp.mean((out - near).power() * wanted.headset)
        )
        if "dropout_weight" in config:
            dropouts = losses.dropout_error(out, near, wanted.words, 2 * segments[0], config.floor)
            loss += config.dropout_weight * dropouts
        return loss

    def validator(self, scenes: list[Scene]) -> Validator:
        """ERLE is that of the exported model, in a stream."""
        config, last, count = self.config, stages(self.config)[-1], len(scenes)
        rng, bias = np.random.default_rng(0), config.data.low_bin_bias
        bins = sample_bins(rng, count, last["bins"] and _VALIDATION_BINS, self._model, bias)
        # One syllable lost in a headset scene can outweigh all else, so they may be left out.
        headset = (
            np.arange(count) < round(last["headset_share"] * count) * config.validation.headset
        )
        examples = [self.example(scene, (number,)) for number, scene in enumerate(scenes)]
        whole = Batch._make([*stacked(examples), bins, headset])
        # Generated code grows with the scenes of a batch.
        size = 1 if config.backend == "native" else count
        parts = jax.tree.map(lambda x: x.reshape(-1, size, *x.shape[1:]), whole)
        cancel, frames = streams(config, self.exported({}, {}).config, scenes, config.backend)

        def measure(params: Params, numbers: Numbers, given: tuple) -> tuple[Array, Array]:
            loss = functools.partial(self.held_out_loss, params, numbers)
            return jax.lax.map(loss, given[0]).mean(), cancel(params, given[1])[0]

        def summarise(loss: np.ndarray, outs: np.ndarray) -> dict[str, float]:
            each = zip(scenes, outs, strict=True)
            erles = [erle(x.echo, out - x.near) for x, out in each if x.echo.any()]
            return {
                "validation_loss": float(loss),
                "validation_erle": float(np.mean(erles or [np.nan])),
            }

        return Validator(measure, (parts, frames), summarise)

    def exported(self, params: Params, provenance: dict[str, Any]) -> Model:
        settings = plain(self.config)
        model, after = settings["model"], settings["after_training"]
        policy = model.get("pipeline", {}) | after.get("pipeline", {})
        return Model(model | after | ({"pipeline": policy} if policy else {}), params, provenance)
