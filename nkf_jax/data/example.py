"""Two scenes that need no data."""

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
INTERRUPTION_SECONDS = 7.0


def _echo(rng: np.random.Generator, ref: Signal, room_samples: int) -> Signal:
    response = np.pad(rooms.decaying(rng, room_samples), (round(_DELAY_SECONDS * SCENE_RATE), 0))
    echo = convolve(ref, response)
    return echo * rms(ref) / rms(echo)


def demo_scene() -> Scene:
    """A voice from a loudspeaker, and a user who breaks in, in a room with a fan and a keyboard."""
    rng, folder = np.random.default_rng(0), Path(__file__).with_name("voices")
    far, near = (read_mono(folder / f"{name}.opus", SCENE_RATE) for name in ("far", "near"))
    voice = np.pad(SPEECH_RMS * near / rms(near), (round(INTERRUPTION_SECONDS * SCENE_RATE), 8000))
    ref = fit_length(SPEECH_RMS * far / rms(far), len(voice))
    echo, sounds = _echo(rng, ref, 3000), (noises.fan(rng, len(ref)), noises.clicks(rng, len(ref)))
    noise = 0.06 * SPEECH_RMS * np.sum([x / rms(x) for x in sounds], axis=0)
    return make_scene(ref, echo, voice + noise, voice)


def timed_scene(seconds: float) -> Scene:
    """For benchmarks. The far end talks throughout, and the near end from halfway."""
    rng, samples = np.random.default_rng(0), round(seconds * SCENE_RATE)
    ref = speech_like(rng, samples)
    echo = _echo(rng, ref, 1024)
    return make_scene(
        ref, echo, np.pad(speech_like(rng, samples - samples // 2), (samples // 2, 0))
    )
