"""Training and validation scenes, each a pure function of a seed and its number."""

import dataclasses
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict

from nkf_jax.data import manifest
from nkf_jax.data.corpus import Corpus
from nkf_jax.data.noisy import noisy_scene
from nkf_jax.data.recorded import split_recordings
from nkf_jax.data.rooms import room_source
from nkf_jax.data.scenes import Scene, SceneSource, checked_scene, linear_scene
from nkf_jax.data.simulator import Sources, device_scene, talker_source
from nkf_jax.data.sources import Source, either, one_of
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
    shape: tuple[int, int] = 1, 1
    """The loudspeakers and microphones of those."""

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
            return checked_scene(self.own_scenes(rng, samples), samples, *self.shape)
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


def _speech_in(root: str, validation_share: float) -> tuple[Source, ...]:
    """A speaker there is a folder, or a file that is in none."""
    found = [entry for entry in manifest.present(root) if entry.use == "speech"]

    def split(folder: Path) -> tuple[Corpus, Corpus]:
        whole = Corpus.scan(str(folder))
        return whole.split(validation_share, lambda path: path.relative_to(folder).parts[0])

    parts = zip(*(split(Path(root, entry.folder)) for entry in found), strict=True)
    return tuple(one_of(each, [entry.share for entry in found]) for each in parts)


def make_samplers(
    config: ConfigDict,
    own_scenes: Sequence[SceneSource | None] = (None, None),
    shape: tuple[int, int] = (1, 1),
) -> tuple[Sampler, Sampler]:
    """Samplers for training and for validation, which share no speaker.

    A folder that the config names takes the place of the one in its root.
    """
    speech = () if config.speech else _speech_in(config.root, config.validation_share)
    speech = speech or split_speech(config.speech, config.validation_share)
    if config.voices:
        voices = split_speech(config.voices, config.validation_share)
        speech = tuple(
            either(*pair, config.voices_share) for pair in zip(speech, voices, strict=True)
        )
    rooms = tuple(room_source(kind) for kind in config.linear.rooms)
    recordings = split_recordings(config, speech) if config.recorded.folder else (None, None)
    device = _device_sources(config) if config.device.share else None

    def sampler(part: int) -> Sampler:
        sources = device._replace(speech=speech[part]) if device else None
        return Sampler(
            config, speech[part], rooms, sources, recordings[part], own_scenes[part], shape
        )

    return sampler(0), sampler(1)


def _device_sources(config: ConfigDict) -> Sources:
    in_root = {x.use: str(Path(config.root, x.folder)) for x in manifest.present(config.root)}
    *folders, measured = (
        config.device.get(use) or in_root.get(use)
        for use in ("music", "noise", "sounds", "measured_rooms")
    )
    music, noise, sounds = (Corpus.scan(folder) if folder else None for folder in folders)
    rooms = tuple(room_source(kind) for kind in (*config.device.rooms, measured) if kind)
    return Sources(speech_like, music, noise, rooms, sounds)
