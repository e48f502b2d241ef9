"""The queue between a program's player and its microphone callback."""

import collections
import copy
import threading
from collections.abc import Iterable
from typing import Any

import numpy as np

from nkf_jax.errors import InputError
from nkf_jax.files.samples import Block
from nkf_jax.runtime.resampling import Resampler

MAX_QUEUED_SECONDS = 600
KEPT_SECONDS = 32
"""Of what has been taken, in case the player turns out to be behind."""


class Playback:
    """Any thread may call any method. Resampling never holds up `take`."""

    def __init__(self, sample_rate: int, channels: int) -> None:
        self._rate, self._channels = sample_rate, channels
        self._coming: collections.deque[Block] = collections.deque()
        self._taken: collections.deque[Block] = collections.deque()
        self.queued = self.kept = 0
        self.idle = 0
        """Samples of silence that `take` has made up since the last that it took."""
        self.paused = False
        self._resampler: Resampler | None = None
        self._tail: Block = np.zeros((0, channels), np.float32)
        """What the resampler holds back. It has been played, and so has an echo."""
        self._queue_lock, self._resampler_lock = threading.RLock(), threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        with self._resampler_lock, self._queue_lock:
            return copy.deepcopy({k: x for k, x in vars(self).items() if not k.endswith("_lock")})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _queue_lock=threading.RLock(), _resampler_lock=threading.Lock())

    def add(self, block: Block, sample_rate: int) -> None:
        with self._resampler_lock:
            if self.queued / self._rate + len(block) / sample_rate > MAX_QUEUED_SECONDS:
                raise InputError(
                    f"ref_chunk would make over {MAX_QUEUED_SECONDS} s of queued playback: "
                    "call capture as the microphone delivers, or interrupt"
                )
            if sample_rate == self._rate:
                self._resampler = None
            elif not (self._resampler and self._resampler.rate == sample_rate and len(self._tail)):
                self._resampler = Resampler(sample_rate, self._rate, self._channels)
            # In pieces, which keeps the work small, and leaves the caller's buffer free.
            for start in range(0, len(block), sample_rate):
                piece = block[start : start + sample_rate]
                piece = self._resampler.process(piece) if self._resampler else piece.copy()
                with self._queue_lock:
                    self._coming.append(piece)
                    self.queued += len(piece)
            self._tail = self._resampler.tail() if self._resampler else self._tail[:0]

    def take(self, count: int) -> Block:
        """Silence makes up what the queue lacks."""
        out = np.zeros((count, self._channels), np.float32)
        with self._queue_lock:
            filled = 0
            for piece in [] if self.paused else self._advance(count):
                out[filled : filled + len(piece)] = piece
                filled += len(piece)
            if not self.paused and len(tail := self._tail) <= count - filled:
                out[filled : filled + len(tail)], self._tail = tail, tail[:0]
            self.idle = (0 if filled else self.idle) + count - filled
        return out

    def around(self, before: int, after: int) -> tuple[Block, int]:
        """Up to so many samples on either side of the present, and how many lie before it."""
        with self._queue_lock:
            earlier, later = _first(reversed(self._taken), before), _first(self._coming, after)
        behind = sum(map(len, earlier))
        whole = np.concatenate([np.zeros((0, self._channels), np.float32), *earlier[::-1], *later])
        return whole[max(behind - before, 0) : behind + after], min(behind, before)

    def seek(self, samples: int) -> None:
        """Forwards, or backwards if negative, as far as there are samples."""
        with self._queue_lock:
            self._advance(samples)
            while samples < 0 and self._taken:
                block = self._taken.pop()
                if len(block) > -samples:
                    self._taken.append(block[:samples])
                self._coming.appendleft(back := block[samples:])
                samples, self.queued, self.kept = (
                    samples + len(back),
                    self.queued + len(back),
                    self.kept - len(back),
                )
            self.idle = 0

    def clear(self) -> None:
        """Drops what is still to come, and ends a pause."""
        with self._resampler_lock, self._queue_lock:
            late = len(self._tail) * (not self.paused)
            self._tail = np.concatenate([*_first(self._coming, late), self._tail])[:late]
            self._coming.clear()
            self.queued, self._resampler, self.paused = 0, None, False

    def _advance(self, count: int) -> list[Block]:
        pieces = []
        while count > 0 and self._coming:
            block = self._coming.popleft()
            if len(block) > count:
                self._coming.appendleft(block[count:])
            pieces.append(piece := block[:count])
            count, self.queued, self.kept = (
                count - len(piece),
                self.queued - len(piece),
                self.kept + len(piece),
            )
        self._taken.extend(pieces)
        while self._taken and self.kept - len(self._taken[0]) >= KEPT_SECONDS * self._rate:
            self.kept -= len(self._taken.popleft())
        return pieces


def _first(blocks: Iterable[Block], samples: int) -> list[Block]:
    chosen = []
    for block in blocks:
        if samples <= 0:
            break
        chosen.append(block)
        samples -= len(block)
    return chosen
