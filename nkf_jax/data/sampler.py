"""Training and validation scenes, each a pure function of a seed and its number."""

import dataclasses
import warnings

import numpy as np
from ml_collections import ConfigDict

from nkf_jax.data.corpus import Corpus
from nkf_jax.data.noisy import noisy_scene
from nkf_jax.data.recorded import split_recordings
from nkf_jax.data.rooms import room_source
from nkf_jax.data.scenes import Scene, SceneSource, checked_scene, linear_scene
from nkf_jax.data.simulator import Sources, device_scene, talker_source
from nkf_jax.data.sources import Source, either
from nkf_jax.data.synthetic import speech_like
from nkf_jax.files.pairs import are_pairs


@dataclasses.dataclass(frozen=True)
class Sampler:
    config: ConfigDict
    speech: Source
    rooms: tuple[Source, ...]
    device_sources: Sources | None
    recordings: SceneSource | None = None
    own_scenes: SceneSource | None = None
    """A user's, in place of the simulated ones."""

    @property
    def makes_stereo(self) -> bool:
        """Only the device simulator can be asked for two loudspeakers."""
        is_all_recorded = self.recordings and self.config.recorded.share >= 1
        return bool(self.device_sources and not self.own_scenes and not is_all_recorded)

    def __call__(self, key: tuple[int, ...], samples: int, channels: int = 1) -> Scene:
        rng = np.random.default_rng(key)
        if self.recordings and channels == 1 and rng.random() < self.config.recorded.share:
            return self.recordings(rng, samples)
        if self.own_scenes:
            return checked_scene(self.own_scenes(rng, samples), samples)
        if self.device_sources and "noisy" in self.config:
            return noisy_scene(rng, samples, self.device_sources, self.config)
        far = near = self.speech
        if self.device_sources:
            device = self.config.device
            if rng.random() < device.share or channels > 1:
                return device_scene(rng, samples, self.device_sources, device, channels)
            far = talker_source(self.device_sources, device, "far_music")
            near = talker_source(self.device_sources, device, "linear_near_music")
        return linear_scene(rng, samples, far, near, self.rooms, self.config.linear)[0]


def split_speech(folder: str, validation_share: float) -> tuple[Source, Source]:
    if not folder:
        return speech_like, speech_like
    corpus = Corpus.scan(folder)
    if are_pairs(corpus.files):
        warnings.warn(
            f"{folder} holds recordings of echo, which are taken for talkers here: "
            "to train on them as they are, give it as data.recorded.folder",
            stacklevel=2,
        )
    return corpus.split(validation_share)


def make_samplers(
    config: ConfigDict, own_scenes: SceneSource | None = None
) -> tuple[Sampler, Sampler]:
    """Samplers for training and for validation, which share no speaker."""
    speech: tuple[Source, ...] = split_speech(config.speech, config.validation_share)
    if config.voices:
        voices = split_speech(config.voices, config.validation_share)
        speech = tuple(
            either(*pair, config.voices_share) for pair in zip(speech, voices, strict=True)
        )
    rooms = tuple(room_source(kind) for kind in config.linear.rooms)
    recordings = split_recordings(config, speech) if config.recorded.folder else (None, None)

    def sampler(part: int) -> Sampler:
        sources = _device_sources(speech[part], config.device) if config.device.share else None
        return Sampler(config, speech[part], rooms, sources, recordings[part], own_scenes)

    return sampler(0), sampler(1)


def _device_sources(speech: Source, config: ConfigDict) -> Sources:
    folders = config.music, config.noise, config.get("sounds")
    music, noise, sounds = (Corpus.scan(folder) if folder else None for folder in folders)
    rooms = tuple(room_source(kind) for kind in (*config.rooms, config.measured_rooms) if kind)
    return Sources(speech, music, noise, rooms, sounds)
