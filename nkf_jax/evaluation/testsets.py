"""Test sets: what one is, and the paper's synthetic protocol with its stereo extension."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import soundfile
from ml_collections import ConfigDict

from nkf_jax.data.corpus import speech_source
from nkf_jax.data.rooms import decaying, room_source
from nkf_jax.data.scenes import convolve, decibels, linear_scene
from nkf_jax.data.sources import SCENE_RATE, SPEECH_RMS, Source
from nkf_jax.data.stereo import picked_up_twice
from nkf_jax.dsp.signals import rms
from nkf_jax.errors import InputError
from nkf_jax.files.places import Place
from nkf_jax.files.samples import Block, Signal, resample
from nkf_jax.files.storage import atomic_path, make_folder

SUBSETS = {"FST": (0, 0), "FST-EPC": (0, 1), "DT": (1, 0), "DT-EPC": (1, 1)}
"""Whether there is double talk, and whether the echo path changes."""

STEREO_SUBSETS = "Stereo", "Stereo-correlated"
"""Double talk with two loudspeakers. They play two talkers, or one at a time picked up twice."""

CHANGE_POSITION = (3.5 / 8, 4.5 / 8)
FULL_RATE = 48000


class Clip(NamedTuple):
    ref: Signal | Block
    """Two loudspeakers are two columns."""
    mic: Signal
    near: Signal | None = None
    """All of the microphone that is not echo."""
    change: int | None = None
    """The sample at which the echo path changes."""
    voice: Signal | None = None
    """The talker alone, where that is not `near`."""
    spoken: slice = slice(None)
    """The part that PESQ hears."""
    shared_length: int | None = None
    """That of the shorter of the two recordings."""
    rate: int = SCENE_RATE
    response: Signal | None = None
    """The echo path at the end, where it is known."""

    def narrowed(self, signal: np.ndarray) -> np.ndarray:
        """One of its signals, at 16 kHz."""
        return resample(signal, self.rate, SCENE_RATE)

    @property
    def mono_ref(self) -> Signal:
        return self.ref if self.ref.ndim == 1 else self.ref.mean(axis=1)


class Case(NamedTuple):
    """A scene that has not been loaded yet."""

    name: str
    source: str
    """The name of the subset or folder that it comes from."""
    load: Callable[[], Clip]
    movement: bool = False


class TestSet(NamedTuple):
    name: str
    cases: list[Case]
    aligned: bool
    metrics: tuple[str, ...]
    talk: str = ""
    rate: int = SCENE_RATE


def protocol_clip(
    config: ConfigDict, far: Source, near: Source, room: Source, subset: str, number: int
) -> Clip:
    double_talk, path_change = SUBSETS[subset]
    recipe = ConfigDict(
        {
            "room_samples": config.room_samples,
            "unit_norm_rooms": False,
            "level_db": (0.0, 0.0),
            "echo_db": (0.0, 0.0),
            "ser_db": (-10.0, 10.0),
            "double_talk": double_talk,
            "near_share": (1.0, 1.0),
            "path_change": path_change,
            "change_position": CHANGE_POSITION,
        }
    )
    rng = np.random.default_rng((config.seed, double_talk, path_change, number))
    drawn = []

    def noted(rng: np.random.Generator, samples: int) -> Signal:
        drawn.append(room(rng, samples))
        return drawn[-1]

    scene, change = linear_scene(
        rng, round(config.seconds * SCENE_RATE), far, near, [noted], recipe
    )
    response = np.float32(drawn[-1] * rms(scene.ref) / rms(convolve(scene.ref, drawn[-1])))
    return Clip(scene.ref, scene.mic, scene.near, change, response=np.asarray(response))


def stereo_clip(
    config: ConfigDict, far: Source, near: Source, room: Source, subset: str, number: int
) -> Clip:
    rng = np.random.default_rng((config.seed, 2, number))
    samples = round(config.seconds * SCENE_RATE)
    talkers = far(rng, samples), far(rng, samples)
    ref = np.stack([SPEECH_RMS * talker / rms(talker) for talker in talkers])
    if subset == "Stereo-correlated":
        ref = picked_up_twice((ref[0], ref[1]), lambda: decaying(rng, 1024), samples // 2)
    echo = np.sum([convolve(channel, room(rng, config.room_samples)) for channel in ref], axis=0)
    voice = near(rng, samples)
    echo = SPEECH_RMS * echo / rms(echo)
    voice = SPEECH_RMS * voice / rms(voice) * decibels(rng, (-10, 10))
    return Clip(
        ref.T.astype(np.float32), (echo + voice).astype(np.float32), voice.astype(np.float32)
    )


def synthetic_sets(config: ConfigDict) -> list[TestSet]:
    if config.scenes <= 0:
        return []
    if config.seconds < 1 or config.room_samples < 16 or config.seed < 0:
        raise InputError("synthetic: needs seconds >= 1, room_samples >= 16 and seed >= 0")
    sources = speech_source(config.far), speech_source(config.near), room_source(config.rooms)
    sets, known = [], (*SUBSETS, *STEREO_SUBSETS)
    for subset in config.subsets:
        if subset not in known:
            raise InputError(f"synthetic.subsets: {subset!r} is not one of {', '.join(known)}")
        make = protocol_clip if subset in SUBSETS else stereo_clip
        load = functools.partial(make, config, *sources, subset)
        cases = [Case(f"{n:04d}", subset, functools.partial(load, n)) for n in range(config.scenes)]
        double_talk, path_change = SUBSETS.get(subset, SUBSETS["DT"])
        metrics = ("erle", *("pesq", "stoi", "sdr") * double_talk, *("recovery",) * path_change)
        metrics += (
            "convergence",
            *["misalignment"] * (config.get("misalignment", 0) and subset in SUBSETS),
        )
        sets.append(TestSet(subset, cases, True, metrics))
    return sets


def write_scenes(test_set: TestSet, folder: Place) -> None:
    """As float WAV, since a mixture can pass full scale."""
    make_folder(folder)
    for case in test_set.cases:
        clip = case.load()
        for role, signal in (("ref", clip.ref), ("mic", clip.mic), ("near", clip.near)):
            if signal is not None:
                with atomic_path(folder / f"{case.name}_{role}.wav") as path:
                    soundfile.write(path, signal, SCENE_RATE, "FLOAT", format="WAV")
