"""Scores of one output. docs/evaluation.md defines them."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.dsp import erle
from nkf_jax.dsp.signals import rms
from nkf_jax.errors import InputError, first_line, import_extra
from nkf_jax.evaluation.testsets import Clip
from nkf_jax.evaluation.words import word_error_rate
from nkf_jax.files.samples import Signal, resample

RECOVERED_DB = 10.0
_RECOVERY_SEGMENTS = 4
_AECMOS_TALK = {"double talk": "dt", "far end": "st", "near end": "nst"}
_AECMOS_SECONDS = 20
"""The model hears less."""
_DNSMOS_SAMPLES = round(9.01 * SCENE_RATE)
_PESQ_SAMPLES = 20 * SCENE_RATE
"""The library overruns a table at 50 utterances, which so long a piece cannot hold."""


class UnscorableError(Exception):
    """A metric has no value for this scene. The message says why."""


class Scores(NamedTuple):
    values: dict[str, float]
    problems: dict[str, str]
    """For each metric that has no value, the reason."""
    curve: list[float | None]


def _near(clip: Clip) -> Signal:
    assert clip.near is not None
    return clip.near


def _voice(clip: Clip) -> Signal:
    voice = _near(clip) if clip.voice is None else clip.voice
    if not voice.any():
        raise UnscorableError("the near end is silent")
    return voice


def _curve(clip: Clip, out: Signal) -> np.ndarray:
    return erle.erle_curve(clip.mic - _near(clip), out - _near(clip))


def mean_erle(clip: Clip, out: Signal) -> float:
    value = erle.erle(clip.mic - _near(clip), out - _near(clip))
    if np.isnan(value):
        raise UnscorableError("there is no echo")
    return value


def _seconds_until_cancelled(clip: Clip, out: Signal, start: int, verb: str) -> float:
    """To the first 256 ms whose mean ERLE reaches 10 dB."""
    near = _near(clip)
    curve = erle.erle_curve((clip.mic - near)[start:], (out - near)[start:])
    means = np.convolve(curve, np.full(_RECOVERY_SEGMENTS, 1 / _RECOVERY_SEGMENTS), "valid")
    if not (means >= RECOVERED_DB).any():
        raise UnscorableError(f"it never {verb}")
    return float(np.argmax(means >= RECOVERED_DB) * erle.SEGMENT / SCENE_RATE)


def recovery_seconds(clip: Clip, out: Signal) -> float:
    assert clip.change is not None
    return _seconds_until_cancelled(clip, out, clip.change, "recovered")


def convergence_seconds(clip: Clip, out: Signal) -> float:
    """From the echo's onset."""
    size = abs(clip.mic - _near(clip))
    return _seconds_until_cancelled(clip, out, int(np.argmax(size > 0.1 * size.max())), "converged")


def _misalignment(path_error: Callable[[Clip], float] | None, clip: Clip) -> float:
    if path_error is None:
        raise UnscorableError("it shows no echo path")
    return path_error(clip)


def sdr(clip: Clip, out: Signal) -> float:
    voice = _voice(clip)
    return erle.erle(voice, out - voice, segment=len(voice))


def pesq(clip: Clip, out: Signal) -> float:
    """For a long clip, the mean over equal pieces, leaving out those with no speech."""
    library, voice, out = import_extra("pesq"), _voice(clip)[clip.spoken], out[clip.spoken]
    count, values = math.ceil(len(voice) / _PESQ_SAMPLES), []
    for clean, heard in zip(np.array_split(voice, count), np.array_split(out, count), strict=True):
        if clean.any() and not heard.any():
            raise UnscorableError("the output is silent")
        try:
            values += [library.pesq(SCENE_RATE, clean, heard, "wb")] if clean.any() else []
        except library.NoUtterancesError:
            continue
    if not values:
        raise UnscorableError("PESQ found no speech")
    return float(np.mean(values))


def stoi(clip: Clip, out: Signal) -> float:
    library = import_extra("pystoi")
    # STOI is defined at 10 kHz, and its own resampler takes most of its time.
    signals = (resample(signal, SCENE_RATE, 10000) for signal in (_voice(clip), out))
    with warnings.catch_warnings():
        # With too little speech it warns, and returns a made-up score.
        warnings.simplefilter("error", RuntimeWarning)
        try:
            return float(library.stoi(*signals, 10000))
        except (RuntimeWarning, ValueError) as error:
            raise UnscorableError("STOI: too little speech") from error


def challenge_window(talk: str, samples: int, rate: int) -> slice:
    """What the AEC Challenge rates. Its long double-talk clips open with the far end alone."""
    if talk == "far end":
        return slice(samples - samples // 2, samples)
    if talk == "double talk" and samples > 30 * rate:
        return slice(samples - (samples - 15 * rate) // 2, samples)
    return slice(samples)


def aecmos(clip: Clip, out: Signal, talk: str, from_start: bool) -> dict[str, float]:
    library, samples = import_extra("speechmos.aecmos"), clip.shared_length or len(out)
    window = slice(samples) if from_start else challenge_window(talk, samples, clip.rate)
    signals = {"lpb": clip.mono_ref, "mic": clip.mic, "enh": out}
    heard = {
        name: np.clip(signal[window][: _AECMOS_SECONDS * clip.rate - 1], -1, 1)
        for name, signal in signals.items()
    }
    return library.run(heard, clip.rate, _AECMOS_TALK[talk])


def dnsmos(out: Signal) -> float:
    """The overall score, of the clip's last 9 s, which is all that its model hears at once."""
    heard = np.clip(out[-_DNSMOS_SAMPLES:], -1, 1)
    return float(import_extra("speechmos.dnsmos").run(heard, SCENE_RATE)["ovrl_mos"])


def false_starts(out: Signal) -> float:
    """How often Silero's voice detector hears 0.2 s of speech."""
    vad = import_extra("faster_whisper.vad", "faster-whisper")
    options = vad.VadOptions(
        min_speech_duration_ms=200, min_silence_duration_ms=100, speech_pad_ms=0
    )
    return len(vad.get_speech_timestamps(np.float32(out), options))


def false_interruptions(clip: Clip, out: Signal) -> float:
    """The false starts before the user talks, and from half a second after."""
    return false_starts(out[: clip.spoken.start]) + false_starts(
        out[clip.spoken.stop + SCENE_RATE // 2 :]
    )


def _measures(
    clip: Clip, out: Signal, talk: str, path_error: Any
) -> dict[str, Callable[[], float]]:
    opinion = functools.cache(functools.partial(aecmos, clip, out, talk))
    return {
        "erle": lambda: mean_erle(clip, out),
        "pesq": lambda: pesq(clip, out),
        "stoi": lambda: stoi(clip, out),
        "sdr": lambda: sdr(clip, out),
        "recovery": lambda: recovery_seconds(clip, out),
        "convergence": lambda: convergence_seconds(clip, out),
        "misalignment": lambda: _misalignment(path_error, clip),
        "wer": lambda: word_error_rate(_voice(clip), out),
        "dnsmos": lambda: dnsmos(clip.narrowed(out)),
        "false_starts": lambda: false_starts(clip.narrowed(out)),
        "false_interruptions": lambda: false_interruptions(clip, out),
        "level_lost": lambda: 20 * math.log10(rms(clip.mic) / rms(out)),
        "aecmos_echo": lambda: opinion(False)["echo_mos"],
        "aecmos_other": lambda: opinion(False)["deg_mos"],
        "aecmos_from_start": lambda: opinion(True)["echo_mos"],
    }


LABELS = {
    "erle": "ERLE",
    "pesq": "PESQ",
    "aecmos_echo": "echo",
    "aecmos_other": "other",
    "stoi": "STOI",
    "sdr": "SDR",
    "recovery": "recovery (s)",
    "aecmos_from_start": "echo from the start",
    "wer": "word errors (%)",
    "dnsmos": "DNSMOS",
    "false_starts": "false starts",
    "level_lost": "level lost (dB)",
    "false_interruptions": "false interruptions",
    "convergence": "convergence (s)",
    "misalignment": "misalignment (dB)",
}


def failed(metrics: tuple[str, ...], reason: str) -> Scores:
    return Scores({}, dict.fromkeys(metrics, reason), [])


def score(
    clip: Clip, out: Signal, metrics: tuple[str, ...], talk: str = "", path_error: Any = None
) -> Scores:
    if not np.isfinite(out).all():
        return failed(metrics, "the output is not finite")
    measures, values, problems = _measures(clip, out, talk, path_error), {}, {}
    for name in metrics:
        try:
            values[name] = float(measures[name]())
            if not np.isfinite(values[name]):
                raise UnscorableError("the score is not finite")
        except InputError:
            raise
        except Exception as error:  # a library's failure costs one cell, not the run
            problems[name] = first_line(error)
    curve = _curve(clip, out) if "erle" in metrics else np.zeros(0)
    return Scores(
        {name: values[name] for name in metrics if name not in problems},
        problems,
        [None if np.isnan(value) else round(float(value), 2) for value in curve],
    )
