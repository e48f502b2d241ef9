"""Recordings of one simulated device that the shipped models find hard, to try adaptation on."""

from pathlib import Path

import numpy as np
import scipy.signal
from ml_collections import ConfigDict

from nkf_jax.data.corpus import speech_source
from nkf_jax.data.rooms import decaying
from nkf_jax.data.scenes import convolve, decibels
from nkf_jax.data.sources import SCENE_RATE, SPEECH_RMS, Source
from nkf_jax.dsp.signals import delayed, rms
from nkf_jax.files.audio_out import write_whole
from nkf_jax.files.samples import Signal
from nkf_jax.files.storage import make_folder

_SECONDS, _FAR_END_CLIPS, _DOUBLE_TALK_CLIPS = 12, 10, 24


def _echo(ref: Signal, room: Signal) -> Signal:
    """The bass saturates, the amplifier clips, and little is radiated under 300 Hz."""
    bass = scipy.signal.sosfiltfilt(scipy.signal.butter(4, 400, fs=SCENE_RATE, output="sos"), ref)
    driven = ref - bass + 0.5 * SPEECH_RMS * np.tanh(bass / (0.5 * SPEECH_RMS))
    small = scipy.signal.butter(2, 300, "highpass", fs=SCENE_RATE, output="sos")
    played = scipy.signal.sosfilt(small, np.clip(driven, -1.2 * SPEECH_RMS, 1.2 * SPEECH_RMS))
    return 2 * delayed(convolve(played, room), round(0.12 * SCENE_RATE))


def write_recordings(config: ConfigDict, workdir: Path) -> None:
    """Two minutes of the far end alone in `own/`, and double talk of other speakers in `other/`."""
    rng, samples = np.random.default_rng(config.seed), _SECONDS * SCENE_RATE
    room = decaying(rng, SCENE_RATE // 4)
    room /= np.linalg.norm(room)

    def speak(source: Source) -> Signal:
        signal = source(rng, samples)
        return SPEECH_RMS * signal / rms(signal)

    own, far, near = (speech_source(config[name]) for name in ("own", "far", "near"))
    for name, source, count in (("own", own, _FAR_END_CLIPS), ("other", far, _DOUBLE_TALK_CLIPS)):
        folder = make_folder(workdir / name)
        for number in range(count):
            ref = speak(source)
            signals = {"ref": ref, "mic": _echo(ref, room) + 1e-4 * rng.standard_normal(samples)}
            if name == "other":
                signals["near"] = speak(near) * decibels(rng, (-5, 5))
                signals["mic"] += signals["near"]
            for role, signal in signals.items():
                write_whole(folder / f"{number:02d}_{role}.wav", signal, SCENE_RATE, "FLOAT")
