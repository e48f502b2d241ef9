"""`nkf_jax.metrics`: the tables' metrics as plain functions on mono arrays at 16 kHz.

`near` is all of the microphone that is not echo. What cannot be scored raises `ValueError`.
"""

from typing import Any

import numpy as np

from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.errors import InputError
from nkf_jax.evaluation import metrics
from nkf_jax.evaluation.testsets import FULL_RATE, Clip

__all__ = ["aecmos", "convergence_seconds", "erle", "misalignment", "pesq", "sdr", "stoi"]


def _arrays(*signals: Any) -> list[np.ndarray]:
    arrays = [np.asarray(x, np.float32) for x in signals]
    if arrays[0].ndim != 1 or len({x.shape for x in arrays}) > 1:
        raise InputError(f"signals must be mono and equally long, not {[x.shape for x in arrays]}")
    return arrays


def _scored(name: str, mic: Any, near: Any, out: Any) -> float:
    mic, near, out = _arrays(mic, near, out)
    scores = metrics.score(Clip(mic, mic, near), out, (name,))
    if name in scores.problems:
        raise InputError(f"{name}: {scores.problems[name]}")
    return scores.values[name]


def erle(mic: Any, near: Any, out: Any) -> float:
    """The echo over what is left of it, in dB, as a mean over segments of 64 ms.

    Example:
        >>> echo = np.random.default_rng(0).standard_normal(16000)
        >>> round(erle(echo, 0 * echo, 0.1 * echo))
        20
    """
    return _scored("erle", mic, near, out)


def convergence_seconds(mic: Any, near: Any, out: Any) -> float:
    """From the echo's onset until 10 dB of it are removed."""
    return _scored("convergence", mic, near, out)


def pesq(near: Any, out: Any) -> float:
    return _scored("pesq", near, near, out)


def stoi(near: Any, out: Any) -> float:
    return _scored("stoi", near, near, out)


def sdr(near: Any, out: Any) -> float:
    return _scored("sdr", near, near, out)


def misalignment(path: Any, estimate: Any) -> float:
    """The power of their difference over that of `path`, in dB. They may be complex."""
    if np.shape(path) != np.shape(estimate) or not np.any(path):
        raise InputError("misalignment needs a path that is not 0, and an estimate of its shape")
    with np.errstate(divide="ignore"):
        return float(
            20 * np.log10(np.linalg.norm(np.subtract(path, estimate)) / np.linalg.norm(path))
        )


def aecmos(
    ref: Any, mic: Any, out: Any, talk: str, sample_rate: int = SCENE_RATE
) -> tuple[float, float]:
    """For echo, and for other damage. `talk` is `double talk`, `far end` or `near end`."""
    if talk not in ("double talk", "far end", "near end") or sample_rate not in (
        SCENE_RATE,
        FULL_RATE,
    ):
        raise InputError("aecmos needs double talk, far end or near end, at 16000 or 48000 Hz")
    ref, mic, out = _arrays(ref, mic, out)
    scores = metrics.aecmos(Clip(ref, mic, rate=sample_rate), out, talk, False)
    return float(scores["echo_mos"]), float(scores["deg_mos"])
