"""What every framework needs around a `Stream`: a switch, and a queue that outlasts a mute."""

import asyncio
import copy
import math
from typing import Any

import numpy as np

from nkf_jax.runtime import arguments
from nkf_jax.runtime.status import Status
from nkf_jax.runtime.stream import Stream

_MUTED_SECONDS = 0.25
"""A microphone that is later than this has lost sound. Less is the network's jitter."""
_LONGEST_DELAY_SECONDS, _USUAL_DELAY_SECONDS = 2.6, 0.6
_NEW_REPLY_SECONDS = 0.2


class Call:
    """Takes and gives interleaved 16-bit PCM. Only the constructor may run off the event loop."""

    def __init__(self, sample_rate: int, **options: Any) -> None:
        self._stream, self.sample_rate = Stream(sample_rate, **options), sample_rate
        self._ref_channels = options.get("ref_channels", 1)
        self._delayed = np.zeros(self._stream.latency, np.float32)
        self._heard_until = self._idle_until = 0.0
        self._played_at = self._captured_at = -math.inf
        self._is_away, self._paused = True, False

    @property
    def status(self) -> Status:
        return self._stream.status

    @property
    def seconds_away(self) -> float:
        """Since the microphone's last frame."""
        return asyncio.get_running_loop().time() - self._captured_at

    def for_another_user(self) -> "Call":
        """They hear the same playback, in a room of their own."""
        other = copy.deepcopy(self)
        other._stream._forget_room()
        other._delayed[:] = 0
        return other

    def play(self, pcm: Any, sample_rate: int, channels: int, reserve_seconds: float = 0.0) -> None:
        """A reply that comes only as fast as it is played needs a reserve of silence before it.
        Otherwise an early microphone frame finds the queue empty, and the delay jumps."""
        ref = arguments.columns(arguments.chunk_samples(pcm, "the played frame", channels))
        if channels != self._ref_channels:
            ref = ref.mean(axis=1, keepdims=True).repeat(self._ref_channels, axis=1)
        self._catch_up()
        now = asyncio.get_running_loop().time()
        if not self.status.queued_seconds:
            self._idle_until = now
            if now - self._played_at > _NEW_REPLY_SECONDS:
                ref = np.pad(ref, ((round(reserve_seconds * sample_rate), 0), (0, 0)))
        self._played_at = now
        self._stream.play(ref, sample_rate)

    def capture(self, pcm: Any, channels: int, cancelling: bool) -> bytes:
        """Switched off, it keeps learning, and the microphone passes just as late."""
        mic = arguments.columns(arguments.chunk_samples(pcm, "the microphone's frame", channels))
        mic = mic.mean(axis=1)
        self._catch_up(len(mic) / self.sample_rate)
        self._heard_until, self._is_away = asyncio.get_running_loop().time(), False
        self._captured_at = self._heard_until
        cleaned = np.asarray(self._stream.capture(mic))
        plain, self._delayed = np.split(np.concatenate([self._delayed, mic]), [len(mic)])
        return arguments.to_pcm((cleaned if cancelling else plain).repeat(channels))

    def pause(self, dropped_seconds: float) -> None:
        """A player may drop what it had buffered."""
        self._catch_up()
        if not self._paused:
            self._paused = True
            self._stream.pause()
            self._stream._skip(dropped_seconds)

    def resume(self) -> None:
        self._catch_up()
        self._paused = False
        self._stream.resume()

    def interrupt(self) -> None:
        self._catch_up()
        self._stream.interrupt()
        if self._paused:
            self._stream.pause()

    def _catch_up(self, frame_seconds: float = 0.0) -> None:
        """The microphone is the queue's clock. While it is away, silence stands in for it, so that
        the stream knows what was played just before it returns."""
        until = asyncio.get_running_loop().time() - frame_seconds
        if until - self._heard_until <= (0.0 if self._is_away else _MUTED_SECONDS):
            return
        missing = max(until - max(self._heard_until, self._idle_until), 0.0)
        self._heard_until, self._is_away = until, True
        # With no echo known yet, a long silence would be taken for a headset.
        longest = _LONGEST_DELAY_SECONDS if self.status.delay_ms else _USUAL_DELAY_SECONDS
        heard = min(missing, longest)
        self._stream._skip(0.0 if self._paused else missing - heard)
        self._stream.capture(np.zeros(round(heard * self.sample_rate), np.float32))
