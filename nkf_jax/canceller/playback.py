"""The queue between a program's player and its microphone callback."""

import collections
import threading

import numpy as np
import soxr

from nkf_jax.errors import InputError
from nkf_jax.files.samples import Block

MAX_QUEUED_SECONDS = 600


class Playback:
    """Any thread may call any method. Resampling never holds up `take`."""

    def __init__(self, sample_rate: int, channels: int) -> None:
        self._rate, self._channels = sample_rate, channels
        self._queue: collections.deque[Block] = collections.deque()
        self._queued = 0
        self._resampler: soxr.ResampleStream | None = None
        self._played_rate = sample_rate
        self._queue_lock, self._resampler_lock = threading.Lock(), threading.Lock()

    def add(self, block: Block, sample_rate: int) -> None:
        with self._resampler_lock:
            if self._queued / self._rate + len(block) / sample_rate > MAX_QUEUED_SECONDS:
                raise InputError(
                    f"ref_chunk would make over {MAX_QUEUED_SECONDS} s of queued playback: "
                    "call capture as the microphone delivers, or interrupt"
                )
            if sample_rate != self._played_rate:
                self._drain()
            self._played_rate = sample_rate
            if sample_rate != self._rate and self._resampler is None:
                self._resampler = soxr.ResampleStream(sample_rate, self._rate, self._channels)
            # The caller may fill its buffer again.
            block = block.copy()
            self._append(self._resampler.resample_chunk(block) if self._resampler else block)

    def take(self, count: int) -> Block:
        """Silence makes up what the queue lacks."""
        if self._queued < count and self._resampler_lock.acquire(blocking=False):
            try:
                self._drain()
            finally:
                self._resampler_lock.release()
        out, filled = np.zeros((count, self._channels), np.float32), 0
        with self._queue_lock:
            while filled < count and self._queue:
                block = self._queue.popleft()
                used = min(len(block), count - filled)
                out[filled : filled + used] = block[:used]
                filled += used
                if used < len(block):
                    self._queue.appendleft(block[used:])
            self._queued -= filled
        return out

    def clear(self) -> None:
        with self._resampler_lock, self._queue_lock:
            self._queue.clear()
            self._queued, self._resampler = 0, None

    def _append(self, block: Block) -> None:
        with self._queue_lock:
            self._queue.append(block)
            self._queued += len(block)

    def _drain(self) -> None:
        """A resampler holds back a reply's last milliseconds until it is told of the end."""
        if self._resampler:
            self._append(
                self._resampler.resample_chunk(np.zeros((0, self._channels), np.float32), last=True)
            )
            self._resampler = None
