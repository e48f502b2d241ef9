"""Other projects' denoisers, to run after a canceller. Both are causal, and are given aligned."""

import hashlib
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.dsp.stft import hann
from nkf_jax.errors import InputError, first_line, import_extra
from nkf_jax.files.samples import Signal, fit_length, quantise, resample

_RNNOISE_RATE, _RNNOISE_LAG = 48000, 960
_GTCRN_WINDOW, _GTCRN_HOP = 512, 256


class Denoiser(NamedTuple):
    process: Callable[[Signal], Signal]
    latency: int
    identity: str


def rnnoise(signal: Signal) -> Signal:
    wide = np.pad(resample(signal, SCENE_RATE, _RNNOISE_RATE), (0, _RNNOISE_LAG))
    denoiser = import_extra("pyrnnoise").RNNoise(_RNNOISE_RATE)
    frames = denoiser.denoise_chunk((quantise(wide, 16) >> 16).astype(np.int16), partial=True)
    out = np.concatenate([frame.ravel() for _, frame in frames])[_RNNOISE_LAG:] / np.float32(32768)
    return fit_length(resample(out, _RNNOISE_RATE, SCENE_RATE), len(signal))


def _gtcrn(path: Path) -> Denoiser:
    """Rong et al., ICASSP 2024, from its streaming ONNX file."""
    runtime, taper = import_extra("onnxruntime"), np.sqrt(hann(_GTCRN_WINDOW))
    options = runtime.SessionOptions()
    options.intra_op_num_threads = 1
    try:
        content = path.read_bytes()
        session = runtime.InferenceSession(content, options)
    except Exception as error:  # the library's errors have no common base
        raise InputError(f"{path}: not GTCRN's ONNX file: {first_line(error)}") from error
    spectrum, *caches = session.get_inputs()

    def process(signal: Signal) -> Signal:
        padded = np.pad(np.float32(signal), (_GTCRN_HOP, _GTCRN_WINDOW))
        out, state = np.zeros_like(padded), [np.zeros(x.shape, np.float32) for x in caches]
        for start in range(0, len(padded) - _GTCRN_WINDOW + 1, _GTCRN_HOP):
            frame = np.s_[start : start + _GTCRN_WINDOW]
            heard = np.fft.rfft(padded[frame] * taper).view(np.float32).reshape(spectrum.shape)
            feed = {x.name: v for x, v in zip([spectrum, *caches], [heard, *state], strict=True)}
            kept, *state = session.run(None, feed)
            out[frame] += taper * np.fft.irfft(kept.ravel().view(np.complex64))
        return out[_GTCRN_HOP:][: len(signal)]

    return Denoiser(process, _GTCRN_WINDOW, hashlib.sha256(content).hexdigest())


def find_denoiser(name: str) -> Denoiser:
    kind, _, path = name.partition(":")
    if kind == "gtcrn" and path:
        return _gtcrn(Path(path))
    if name == "rnnoise":
        import_extra("pyrnnoise")
        return Denoiser(rnnoise, 3 * SCENE_RATE // 100, metadata.version("pyrnnoise"))
    raise InputError(f"rows: unknown denoiser {name!r}: give rnnoise or gtcrn:FILE")
