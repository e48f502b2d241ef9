"""Scores of one output. docs/evaluation.md defines them."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nkf_jax.dsp import erle
from nkf_jax.dsp.signals import Signal
from nkf_jax.dsp.signals import resample
from nkf_jax.errors import first_line, import_extra
from nkf_jax.evaluation.testsets import Clip
from nkf_jax.data.sources import SCENE_RATE

RECOVERED_DB = 10.0
_RECOVERY_SEGMENTS = 4
_AECMOS_TALK = {"double talk": "dt", "far end": "st", "near end": "nst"}
_AECMOS_SAMPLES = 20 * SCENE_RATE - 1
"""The model hears no more."""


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
    if not _near(clip).any():
        raise UnscorableError("the near end is silent")
    return _near(clip)


def _curve(clip: Clip, out: Signal) -> np.ndarray:
    return erle.erle_curve(clip.mic - _near(clip), out - _near(clip))


def mean_erle(clip: Clip, out: Signal) -> float:
    value = erle.erle(clip.mic - _near(clip), out - _near(clip))
    if np.isnan(value):
        raise UnscorableError("there is no echo")
    return value


def recovery_seconds(clip: Clip, out: Signal) -> float:
    """From the path change to the first 256 ms whose mean ERLE reaches 10 dB."""
    assert clip.change is not None
    near = _near(clip)
    curve = erle.erle_curve((clip.mic - near)[clip.change :], (out - near)[clip.change :])
    means = np.convolve(curve, np.full(_RECOVERY_SEGMENTS, 1 / _RECOVERY_SEGMENTS), "valid")
    if not (means >= RECOVERED_DB).any():
        raise UnscorableError("it never recovered")
    return float(np.argmax(means >= RECOVERED_DB) * erle.SEGMENT / SCENE_RATE)


def sdr(clip: Clip, out: Signal) -> float:
    voice = _voice(clip)
    return erle.erle(voice, out - voice, segment=len(voice))


def pesq(clip: Clip, out: Signal) -> float:
    library, voice = import_extra("pesq", "eval"), _voice(clip)
    if not out.any():
        raise UnscorableError("the output is silent")
    try:
        return float(library.pesq(SCENE_RATE, voice, out, "wb"))
    except (library.PesqError, ValueError) as error:
        raise UnscorableError(f"PESQ: {first_line(error)}") from error


def stoi(clip: Clip, out: Signal) -> float:
    library = import_extra("pystoi", "eval")
    # STOI is defined at 10 kHz, and its own resampler takes most of its time.
    signals = (resample(signal, SCENE_RATE, 10000) for signal in (_voice(clip), out))
    with warnings.catch_warnings():
        # With too little speech it warns, and returns a made-up score.
        warnings.simplefilter("error", RuntimeWarning)
        try:
            return float(library.stoi(*signals, 10000))
        except (RuntimeWarning, ValueError) as error:
            raise UnscorableError("STOI: too little speech") from error


def aecmos(clip: Clip, out: Signal, talk: str) -> dict[str, float]:
    library = import_extra("speechmos.aecmos", "eval")
    signals = {"lpb": clip.ref, "mic": clip.mic, "enh": out}
    heard = {name: np.clip(signal[:_AECMOS_SAMPLES], -1, 1) for name, signal in signals.items()}
    result = library.run(heard, SCENE_RATE, _AECMOS_TALK[talk])
    return {"aecmos_echo": result["echo_mos"], "aecmos_other": result["deg_mos"]}


_INTRUSIVE: dict[str, Callable[[Clip, Signal], float]] = {
    "erle": mean_erle,
    "pesq": pesq,
    "stoi": stoi,
    "sdr": sdr,
    "recovery": recovery_seconds,
}

LABELS = {
    "erle": "ERLE",
    "pesq": "PESQ",
    "aecmos_echo": "echo",
    "aecmos_other": "other",
    "stoi": "STOI",
    "sdr": "SDR",
    "recovery": "recovery (s)",
}


def failed(metrics: tuple[str, ...], reason: str) -> Scores:
    return Scores({}, dict.fromkeys(metrics, reason), [])


def score(clip: Clip, out: Signal, metrics: tuple[str, ...], talk: str = "") -> Scores:
    if not np.isfinite(out).all():
        return failed(metrics, "the output is not finite")
    values, problems = aecmos(clip, out, talk) if talk else {}, {}
    for name in metrics:
        try:
            if name not in values:
                values[name] = _INTRUSIVE[name](clip, out)
            if not np.isfinite(values[name]):
                raise UnscorableError("the score is not finite")
        except UnscorableError as error:
            problems[name] = str(error)
    curve = _curve(clip, out) if "erle" in metrics else np.zeros(0)
    return Scores(
        {name: values[name] for name in metrics if name not in problems},
        problems,
        [None if np.isnan(value) else round(float(value), 2) for value in curve],
    )
