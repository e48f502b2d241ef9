"""Training and validation scenes, each a pure function of a seed and its number."""

import dataclasses

import numpy as np
from ml_collections import ConfigDict

from nkf_jax.data.corpus import Corpus
from nkf_jax.data.rooms import room_source
from nkf_jax.data.scenes import Scene, linear_scene
from nkf_jax.data.simulator import Sources, device_scene, talker_source
from nkf_jax.data.sources import Source, either
from nkf_jax.data.synthetic import speech_like


@dataclasses.dataclass(frozen=True)
class Sampler:
    config: ConfigDict
    speech: Source
    rooms: tuple[Source, ...]
    device_sources: Sources | None

    def __call__(self, key: tuple[int, ...], samples: int, channels: int = 1) -> Scene:
        """Only the device simulator makes scenes with two loudspeakers."""
        rng = np.random.default_rng(key)
        far = near = self.speech
        if self.device_sources:
            device = self.config.device
            if rng.random() < device.share or channels > 1:
                return device_scene(rng, samples, self.device_sources, device, channels)
            far = talker_source(self.device_sources, device, "far_music")
            near = talker_source(self.device_sources, device, "linear_near_music")
        return linear_scene(rng, samples, far, near, self.rooms, self.config.linear)[0]


def split_speech(folder: str, validation_share: float) -> tuple[Source, Source]:
    return Corpus.scan(folder).split(validation_share) if folder else (speech_like, speech_like)


def make_samplers(config: ConfigDict) -> tuple[Sampler, Sampler]:
    """Samplers for training and for validation, which share no speaker."""
    speech: tuple[Source, ...] = split_speech(config.speech, config.validation_share)
    if config.voices:
        voices = split_speech(config.voices, config.validation_share)
        speech = tuple(
            either(*pair, config.voices_share) for pair in zip(speech, voices, strict=True)
        )
    rooms = tuple(room_source(kind) for kind in config.linear.rooms)

    def sampler(voices: Source) -> Sampler:
        sources = _device_sources(voices, config.device) if config.device.share else None
        return Sampler(config, voices, rooms, sources)

    return sampler(speech[0]), sampler(speech[1])


def _device_sources(speech: Source, config: ConfigDict) -> Sources:
    music, noise = (
        Corpus.scan(folder) if folder else None for folder in (config.music, config.noise)
    )
    rooms = tuple(room_source(kind) for kind in (*config.rooms, config.measured_rooms) if kind)
    return Sources(speech, music, noise, rooms)
