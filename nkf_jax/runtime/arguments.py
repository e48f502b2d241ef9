"""Checks of what users pass to `cancel` and `Stream`."""

import math
import numbers
import os
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from nkf_jax.errors import InputError, first_line
from nkf_jax.files.samples import quantise
from nkf_jax.runtime.part_names import DENOISER, ISOLATOR

ModelName = str | os.PathLike[str]

BACKENDS = ("auto", "native", "jax")
USUAL_LIMIT_DB, _HIGHEST_LIMIT_DB = 25.0, 100
ISOLATING_LIMIT_DB = 45.0
"""A recogniser writes down a voice that is only 25 dB softer."""
MAX_CHANNELS = 32
MIN_DELAY_MS, MAX_DELAY_MS = -30000, 30000
MAX_SAMPLE = 1e10
"""Above 32-bit integer scale. Much more, and powers overflow float32."""


def check_delay(delay: Any, look_ahead: bool) -> float | None:
    """Milliseconds, or None for tracking. Only a file can have an echo that leads."""
    if isinstance(delay, str) and delay == "auto":
        return None
    lowest = MIN_DELAY_MS if look_ahead else 0
    is_number = isinstance(delay, numbers.Real) and not isinstance(delay, bool)
    if not (is_number and math.isfinite(delay) and lowest <= float(delay) <= MAX_DELAY_MS):
        raise InputError(
            f'delay must be "auto" or milliseconds from {lowest} to {MAX_DELAY_MS}, not {delay!r}'
        )
    return float(delay)


class Denoising(NamedTuple):
    """What `denoise` and `isolate` ask for."""

    part: str = ""
    limit_db: float = 0.0


def check_denoising(denoise: Any, isolate: Any = False, prefix: str = "") -> Denoising:
    if not isinstance(isolate, bool | np.bool_):
        raise InputError(f"isolate must be True or False, not {isolate!r}")
    if isinstance(denoise, bool | np.bool_):
        denoise = ISOLATING_LIMIT_DB if isolate else USUAL_LIMIT_DB * bool(denoise)
    if not (isinstance(denoise, numbers.Real) and 0 <= float(denoise) <= _HIGHEST_LIMIT_DB):
        raise InputError(
            f"{prefix}denoise must be True, False or decibels from 0 to {_HIGHEST_LIMIT_DB}, "
            f"not {denoise!r}"
        )
    if isolate:
        return Denoising(ISOLATOR, float(denoise) or ISOLATING_LIMIT_DB)
    return Denoising(DENOISER * bool(denoise), float(denoise))


def check_backend(backend: Any) -> str:
    if not (isinstance(backend, str) and backend in BACKENDS):
        raise InputError(f"backend must be one of {', '.join(BACKENDS)}, not {backend!r}")
    return backend


def check_channels(count: Any, name: str) -> int:
    if isinstance(count, bool) or not (
        isinstance(count, numbers.Integral) and 1 <= int(count) <= MAX_CHANNELS
    ):
        raise InputError(f"{name} must be a whole number from 1 to {MAX_CHANNELS}, not {count!r}")
    return int(count)


def check_level(samples: np.ndarray, name: str) -> None:
    # One cheap call clears nearly every chunk of a stream.
    if float(np.vdot(samples, samples)) <= MAX_SAMPLE**2:
        return
    peak = np.abs(samples).max()
    if not peak <= MAX_SAMPLE:
        problem = f"samples beyond {MAX_SAMPLE:g}" if np.isfinite(peak) else "non-finite samples"
        raise InputError(f"{name} holds {problem}")


def _to_floats(signal: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(signal)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{name} is not an array of samples: {first_line(error)}") from error
    kind, size = array.dtype.kind, array.dtype.itemsize
    if kind == "f":
        return array.astype(np.float32) if size < 4 else array
    if kind == "i" and size in (2, 4):
        return array / np.float32(2 ** (8 * size - 1))
    if kind == "i" and not hasattr(signal, "dtype"):
        return array.astype(np.float64)
    raise InputError(f"{name} must hold floats, int16 or int32, not {array.dtype}")


def to_samples(signal: Any, name: str) -> Float[np.ndarray, "samples *channels"]:
    """Float32, with int16 and int32 scaled to a full scale of 1."""
    array = (
        signal
        if type(signal) is np.ndarray and signal.dtype == np.float32
        else _to_floats(signal, name)
    )
    if array.ndim != 1 and not (array.ndim == 2 and 1 <= array.shape[1] <= MAX_CHANNELS):
        raise InputError(shape_error(name, array))
    check_level(array, name)
    return array.astype(np.float32, copy=False)


def is_pcm(signal: Any) -> bool:
    """Plain bytes. A sound card's library may hand over any buffer of them."""
    if isinstance(signal, np.ndarray):
        return False
    try:
        return memoryview(signal).format in ("B", "c")
    except TypeError:
        return False


def chunk_samples(chunk: Any, name: str, channels: int) -> Float[np.ndarray, "samples *channels"]:
    """As `to_samples`, and bytes are 16-bit little-endian PCM with so many channels interleaved."""
    if not is_pcm(chunk):
        return to_samples(chunk, name)
    data = bytes(memoryview(chunk))
    if len(data) % (2 * channels):
        raise InputError(
            f"{name} has {len(data)} bytes: 16-bit PCM needs a multiple of {2 * channels}"
        )
    samples = np.frombuffer(data, "<i2") / np.float32(1 << 15)
    return samples if channels == 1 else samples.reshape(-1, channels)


def to_pcm(samples: Float[np.ndarray, "samples *channels"]) -> bytes:
    return (quantise(samples, 16) >> 16).astype("<i2").tobytes()


def shape_error(name: str, array: np.ndarray) -> str:
    return (
        f"{name} has shape {array.shape}: expected (samples,) or (samples, channels), "
        f"with 1 to {MAX_CHANNELS} channels and more samples than channels"
    )


def columns(signal: Float[np.ndarray, "samples *channels"]) -> Float[np.ndarray, "samples columns"]:
    return signal[:, None] if signal.ndim == 1 else signal
