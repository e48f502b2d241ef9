"""Other projects' cancellers, at 16 kHz."""

import ctypes
import functools
from collections.abc import Callable

import numpy as np
import scipy.signal

from nkf_jax.data.synthetic import speech_like
from nkf_jax.dsp.alignment import Aligner
from nkf_jax.dsp.signals import Signal
from nkf_jax.dsp.signals import fit_length
from nkf_jax.dsp.signals import quantise
from nkf_jax.errors import import_extra
from nkf_jax.data.sources import SCENE_RATE

_SPEEX_FRAME, _SPEEX_TAPS = 256, 2048


def aec3(ref: Signal, mic: Signal) -> Signal:
    canceller = import_extra("pywebrtc_audio", "peers").EchoCanceller(sample_rate=SCENE_RATE)
    return canceller.process(*(np.ascontiguousarray(x, np.float32) for x in (mic, ref)))


def speex(ref: Signal, mic: Signal) -> Signal:
    """With its preprocessor, which suppresses residual echo and noise."""
    library = import_extra("pyaec", "peers").lib
    length = len(mic) + -len(mic) % _SPEEX_FRAME
    frames = [
        (quantise(fit_length(signal, length), 16) >> 16).astype(np.int16).reshape(-1, _SPEEX_FRAME)
        for signal in (mic, ref, np.zeros(0))
    ]
    # The Python wrapper copies samples one by one, which would swamp a timing.
    handle = library.AecNew(_SPEEX_FRAME, _SPEEX_TAPS, SCENE_RATE, True)
    for buffers in zip(*frames, strict=True):
        arrays = ((ctypes.c_int16 * _SPEEX_FRAME).from_buffer(buffer) for buffer in buffers)
        library.AecCancelEcho(handle, *arrays, _SPEEX_FRAME)
    library.AecDestroy(handle)
    return frames[2].ravel()[: len(mic)] / np.float32(32768)


PEERS: dict[str, Callable[[Signal, Signal], Signal]] = {"aec3": aec3, "speex": speex}


@functools.cache
def latency(name: str) -> int:
    """Measured, by passing a voice through with no reference."""
    voice = speech_like(np.random.default_rng(0), 2 * SCENE_RATE)
    out = PEERS[name](np.zeros_like(voice), voice)
    correlation = scipy.signal.correlate(np.diff(out, 2), np.diff(voice, 2))
    return int(np.argmax(correlation[len(voice) - 3 :][:1024]))


def run_peer(name: str, ref: Signal, mic: Signal, aligned: bool) -> Signal:
    """The output, moved back by the peer's latency. Speex gets our alignment; AEC3 has its own."""
    if name == "speex" and not aligned:
        aligner = Aligner(SCENE_RATE, _SPEEX_FRAME, 1, None, look_ahead=True)
        ref = np.concatenate([aligner.push(ref, mic[None])[0], aligner.finish()[0]])[: len(mic)]
    lag = latency(name)
    return PEERS[name](np.pad(ref, (0, lag)), np.pad(mic, (0, lag)))[lag:]
