"""What every framework needs around a `Stream`: a switch, and a queue that outlasts a mute."""

import asyncio
from typing import Any

import numpy as np

from nkf_jax.canceller import arguments
from nkf_jax.canceller.status import Status
from nkf_jax.canceller.stream import Stream

_MUTED_SECONDS = 0.25
"""A microphone that is later than this has lost sound. Less is the network's jitter."""


class Call:
    """Takes and gives interleaved 16-bit PCM. Only the constructor may run off the event loop."""

    def __init__(self, sample_rate: int, **options: Any) -> None:
        self._stream, self.sample_rate = Stream(sample_rate, **options), sample_rate
        self._ref_channels = options.get("ref_channels", 1)
        self._delayed = np.zeros(self._stream.latency, np.float32)
        self._heard_at = self._drained_at = -np.inf
        self._paused_at: float | None = None

    @property
    def status(self) -> Status:
        return self._stream.status

    def play(self, pcm: Any, sample_rate: int, channels: int) -> None:
        ref = arguments.columns(arguments.chunk_samples(pcm, "the played frame", channels))
        if channels != self._ref_channels:
            ref = ref.mean(axis=1, keepdims=True).repeat(self._ref_channels, axis=1)
        self._catch_up(0.0)
        self._stream.play(ref, sample_rate)
        self._drained_at = max(self._drained_at, self._now()) + len(ref) / sample_rate

    def capture(self, pcm: Any, channels: int, cancelling: bool) -> bytes:
        """Switched off, it keeps learning, and the microphone passes just as late."""
        mic = arguments.columns(arguments.chunk_samples(pcm, "the microphone's frame", channels))
        mic = mic.mean(axis=1)
        self._catch_up(len(mic) / self.sample_rate)
        self._heard_at = asyncio.get_running_loop().time()
        cleaned = np.asarray(self._stream.capture(mic))
        plain, self._delayed = np.split(np.concatenate([self._delayed, mic]), [len(mic)])
        return arguments.to_pcm((cleaned if cancelling else plain).repeat(channels))

    def pause(self, dropped_seconds: float) -> None:
        """A player may drop what it had buffered."""
        if self._paused_at is None:
            self._paused_at, self._drained_at = self._now(), self._drained_at - dropped_seconds
            self._stream.pause()
            self._stream._skip(dropped_seconds)

    def resume(self) -> None:
        left, self._paused_at = self._drained_at - self._now(), None
        self._drained_at = self._now() + left
        self._stream.resume()

    def interrupt(self) -> None:
        self._drained_at = -np.inf
        self._stream.interrupt()
        if self._paused_at is not None:
            self._stream.pause()

    def _now(self) -> float:
        """The player's clock, which stands still in a pause."""
        return asyncio.get_running_loop().time() if self._paused_at is None else self._paused_at

    def _catch_up(self, frame_seconds: float) -> None:
        """The microphone is the queue's clock. While it is away, the player goes on."""
        if asyncio.get_running_loop().time() - self._heard_at > frame_seconds + _MUTED_SECONDS:
            due = max(self._drained_at - self._now() + frame_seconds, 0.0)
            self._stream._skip(max(self.status.queued_seconds - due, 0.0))
