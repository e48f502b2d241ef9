"""Other projects' cancellers. All of them are causal, and WebRTC's run at 48 kHz too."""

import ctypes
import ctypes.util
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.signal
from jaxtyping import Int16

from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.data.synthetic import speech_like
from nkf_jax.errors import InputError, import_extra
from nkf_jax.evaluation.dtln import DTLN_HOP, load_dtln
from nkf_jax.files.samples import Signal, fit_length, quantise
from nkf_jax.runtime.controls import DelayEstimate
from nkf_jax.runtime.offline.look_ahead import track
from nkf_jax.runtime.program import Order, prepare

_SPEEX_FRAME, _SPEEX_TAPS = 256, 2048
_SPEEX_SET_RATE, _SPEEX_SET_ECHO_STATE = 24, 24
"""Requests of the canceller and of the preprocessor."""


class Peer(NamedTuple):
    process: Callable[[Signal, Signal], Signal]
    """From reference and microphone to an output that comes `lag` late."""
    frame: int
    finds_delay: bool = False
    parameters: int | None = None
    identity: str = ""
    idle: Callable[[Signal, Signal], Signal] | None = None
    """The same calls with nothing switched on. Their time is the binding's, not the peer's."""


def _pcm_frames(signal: Signal, frame: int, length: int) -> Int16[np.ndarray, "frames frame"]:
    whole = fit_length(signal, length + -length % frame)
    return (quantise(whole, 16) >> 16).astype(np.int16).reshape(-1, frame)


def webrtc(ref: Signal, mic: Signal, sample_rate: int = SCENE_RATE, **switches: bool) -> Signal:
    """WebRTC's audio processing, as LiveKit builds it. With no switch on, it only costs calls."""
    rtc, size = import_extra("livekit.rtc"), sample_rate // 100
    processor, out = rtc.AudioProcessingModule(**switches), []
    for played, heard in zip(*(_pcm_frames(x, size, len(mic)) for x in (ref, mic)), strict=True):
        processor.process_reverse_stream(rtc.AudioFrame(bytearray(played), sample_rate, 1, size))
        out.append(rtc.AudioFrame(bytearray(heard), sample_rate, 1, size))
        processor.process_stream(out[-1])
    return np.frombuffer(b"".join(x.data for x in out), np.int16)[: len(mic)] / np.float32(32768)


aec3 = functools.partial(webrtc, echo_cancellation=True)
aec3_and_ns = functools.partial(aec3, noise_suppression=True)


def webrtc_version() -> str:
    return f"livekit {import_extra('livekit.rtc').__version__}"


@functools.cache
def speex_library() -> ctypes.CDLL:
    if (name := ctypes.util.find_library("speexdsp")) is None:
        raise InputError(
            "peer:speex needs libspeexdsp: install libspeexdsp1 (apt) or speexdsp (brew)"
        )
    library = ctypes.CDLL(name)
    library.speex_echo_state_init.restype = library.speex_preprocess_state_init.restype = (
        ctypes.c_void_p
    )
    return library


def speex(ref: Signal, mic: Signal) -> Signal:
    """With its preprocessor, which suppresses residual echo and noise."""
    library = speex_library()
    frames = [_pcm_frames(signal, _SPEEX_FRAME, len(mic)) for signal in (mic, ref, np.zeros(0))]
    canceller = ctypes.c_void_p(library.speex_echo_state_init(_SPEEX_FRAME, _SPEEX_TAPS))
    # It assumes 8 kHz unless it is told.
    library.speex_echo_ctl(canceller, _SPEEX_SET_RATE, ctypes.byref(ctypes.c_int(SCENE_RATE)))
    suppressor = ctypes.c_void_p(library.speex_preprocess_state_init(_SPEEX_FRAME, SCENE_RATE))
    library.speex_preprocess_ctl(suppressor, _SPEEX_SET_ECHO_STATE, canceller)
    for buffers in zip(*frames, strict=True):
        heard, played, out = (
            (ctypes.c_int16 * _SPEEX_FRAME).from_buffer(buffer) for buffer in buffers
        )
        library.speex_echo_cancellation(canceller, heard, played, out)
        library.speex_preprocess_run(suppressor, out)
    library.speex_preprocess_state_destroy(suppressor)
    library.speex_echo_state_destroy(canceller)
    return frames[2].ravel()[: len(mic)] / np.float32(32768)


def find_peer(name: str) -> Peer:
    """`aec3`, `webrtc` for that with its noise suppressor, `speex`, or `dtln:FOLDER`."""
    kind, _, folder = name.partition(":")
    if kind == "dtln" and folder:
        process, parameters, digest = load_dtln(folder)
        return Peer(process, DTLN_HOP, parameters=parameters, identity=digest)
    if name in ("aec3", "webrtc"):
        return Peer(
            aec3 if name == "aec3" else aec3_and_ns,
            SCENE_RATE // 100,
            finds_delay=True,
            identity=f"{name} {webrtc_version()}",
            idle=webrtc,
        )
    if name == "speex":
        return Peer(speex, _SPEEX_FRAME)
    raise InputError(f"rows: unknown peer {name!r}: give aec3, webrtc, speex, or dtln:FOLDER")


@functools.cache
def at_rate(peer: Peer, sample_rate: int) -> Peer:
    return peer._replace(process=functools.partial(peer.process, sample_rate=sample_rate))  # type: ignore[call-arg]


@functools.cache
def lag(peer: Peer) -> int:
    """Measured, by passing a voice through with no reference."""
    voice = speech_like(np.random.default_rng(0), 2 * SCENE_RATE)
    out = peer.process(np.zeros_like(voice), voice)
    correlation = scipy.signal.correlate(np.diff(out, 2), np.diff(voice, 2))
    return int(np.argmax(correlation[len(voice) - 3 :][:1024]))


def live_aligned(ref: Signal, mic: Signal) -> Signal:
    """The reference as our own stream's tracker delays it, to the nearest sample."""
    tracker = (program := prepare(Order("tfdkf", SCENE_RATE))).track
    assert tracker is not None
    delays = np.rint(np.r_[0, DelayEstimate(*track(tracker, np.stack([ref, mic])).T).delay])
    # An estimate holds from the hop that completes its block.
    times, sizes = np.arange(len(mic)), program.sizes
    places = times - delays.astype(int).take((times + sizes.hop) // sizes.block, mode="clip")
    return np.where(places >= 0, ref[np.maximum(places, 0)], 0)


def run_peer(peer: Peer, ref: Signal, mic: Signal, aligned: bool) -> Signal:
    """The output, moved back by the peer's lag."""
    if not (aligned or peer.finds_delay):
        ref = live_aligned(ref, mic)
    return peer.process(np.pad(ref, (0, lag(peer))), np.pad(mic, (0, lag(peer))))[lag(peer) :]
