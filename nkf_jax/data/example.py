"""Scenes that need no data."""

from pathlib import Path

import numpy as np

from nkf_jax.data import noises, rooms
from nkf_jax.data.scenes import Scene, convolve, make_scene
from nkf_jax.data.sources import SCENE_RATE, SPEECH_RMS
from nkf_jax.data.synthetic import speech_like
from nkf_jax.dsp.signals import rms
from nkf_jax.files.audio import read_mono
from nkf_jax.files.samples import Signal, fit_length

_DELAY_SECONDS = 0.12
INTERRUPTION_SECONDS, _COLLEAGUE_SECONDS = 7.0, 9.5


def _spoken(name: str) -> Signal:
    return read_mono(Path(__file__).with_name("voices") / f"{name}.opus", SCENE_RATE)


def _echo(rng: np.random.Generator, ref: Signal, room_samples: int) -> Signal:
    response = np.pad(rooms.decaying(rng, room_samples), (round(_DELAY_SECONDS * SCENE_RATE), 0))
    echo = convolve(ref, response)
    return echo * rms(ref) / rms(echo)


def demo_scene() -> Scene:
    """A voice from a loudspeaker, and a user who breaks in, in a room with a fan and a keyboard."""
    rng, far, near = np.random.default_rng(0), _spoken("far"), _spoken("near")
    voice = np.pad(SPEECH_RMS * near / rms(near), (round(INTERRUPTION_SECONDS * SCENE_RATE), 8000))
    ref = fit_length(SPEECH_RMS * far / rms(far), len(voice))
    echo, sounds = _echo(rng, ref, 3000), (noises.fan(rng, len(ref)), noises.clicks(rng, len(ref)))
    noise = 0.06 * SPEECH_RMS * np.sum([x / rms(x) for x in sounds], axis=0)
    return make_scene(ref, echo, voice + noise, voice)


def with_colleague(scene: Scene) -> Scene:
    """Someone across the room begins during the user's turn, and talks on after it."""
    assert scene.voice is not None
    other, rng = _spoken("other"), np.random.default_rng(1)
    room = rng.standard_normal(SCENE_RATE // 2) * np.exp(-np.arange(SCENE_RATE // 2) / 1000)
    room[0] = 0.6 * np.linalg.norm(room)
    other = convolve(np.pad(other, (0, len(room))), room)
    other = np.pad(
        0.3 * SPEECH_RMS * other / rms(other), (round(_COLLEAGUE_SECONDS * SCENE_RATE), 0)
    )
    ref, echo, voice = (fit_length(x, len(other)) for x in (scene.ref, scene.echo, scene.voice))
    return make_scene(
        ref, echo, voice + np.resize(scene.near - scene.voice, len(other)) + other, voice
    )


def timed_scene(seconds: float) -> Scene:
    """For benchmarks. The far end talks throughout, and the near end from halfway."""
    rng, samples = np.random.default_rng(0), round(seconds * SCENE_RATE)
    ref = speech_like(rng, samples)
    echo = _echo(rng, ref, 1024)
    return make_scene(
        ref, echo, np.pad(speech_like(rng, samples - samples // 2), (samples // 2, 0))
    )
