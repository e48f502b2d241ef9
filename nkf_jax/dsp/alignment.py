"""Delays the reference so that it runs just ahead of its echo."""

import collections
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nkf_jax.dsp import delay as tracking

LOOK_AHEAD_SECONDS = 12.0
MARGIN_SECONDS = 0.003
"""The reference is kept this far ahead, since a filter cannot cancel what it has yet to see."""

_TOLERANCE_SECONDS = 0.009
"""An echo up to this far behind the delayed reference is left where the filter has learned it."""
_DETECTION_UPDATES = 8
"""About how long the tracker takes to be sure of a jump."""
_HALF_KERNEL = 12
_PHASES = 1024
"""Steps of fractional delay in a sample."""


@functools.cache
def _interpolator(reach: int, phase: int) -> Float[np.ndarray, " taps"]:
    offsets = np.arange(-reach, reach + 1) + phase / _PHASES
    return (np.sinc(offsets) * np.cos(offsets * (np.pi / 2 / (reach + 0.5))) ** 2).astype("f")


class Segment(NamedTuple):
    """From `start` on, the delay is `delay + rate * (time - start)`. All in samples."""

    start: int
    delay: float
    rate: float

    def at(self, time: int) -> float:
        return self.delay + self.rate * (time - self.start)


class Aligner:
    """Takes reference and microphone as they come, and gives back whole aligned hops.

    With `look_ahead` it holds some seconds back, which lets it date a delay from before it was
    found. Its decisions depend on the samples alone, not on how they were cut into chunks.
    """

    def __init__(
        self, sample_rate: int, hop: int, channels: int, fixed_ms: float | None, look_ahead: bool
    ) -> None:
        self._rate, self._hop, self._look_ahead = sample_rate, hop, look_ahead
        self.sizes = tracking.geometry(sample_rate, look_ahead)
        self.tracker = tracking.init(self.sizes) if fixed_ms is None else None
        self.found_ms: collections.deque[float] = collections.deque(maxlen=8)
        """The latest delays that the tracker found."""
        fixed = round((fixed_ms or 0) * sample_rate / 1000)
        self._segments = collections.deque([Segment(0, fixed, 0.0)])
        tracks_ahead = look_ahead and fixed_ms is None
        self._held = int(LOOK_AHEAD_SECONDS * sample_rate) if tracks_ahead else max(-fixed, 0)
        self._longest = max(fixed, int(1.1 * tracking.MAX_DELAY_SECONDS * sample_rate))
        self._kept = self._longest + 2 * _HALF_KERNEL
        # Row 0 is the reference. Column 0 is the sample at time `_origin`.
        self._buffer = np.zeros((1 + channels, 2 * (self._kept + self._held)), np.float32)
        self._origin = -self._kept
        self._received = self._tracked = self._emitted = 0

    def push(
        self, ref: Float[np.ndarray, " samples"], mic: Float[np.ndarray, "channels samples"]
    ) -> Float[np.ndarray, "rows ready"]:
        """Returns the aligned reference in row 0, and the microphone's channels below it."""
        self._store(ref, mic)
        pieces = []
        while self.tracker and self._tracked + self.sizes.step <= self._received:
            pieces.append(self._emit(self._tracked + self.sizes.step - self._held))
            self._track(self.tracker)
        pieces.append(self._emit(self._received - self._held))
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=1)

    def finish(self) -> Float[np.ndarray, "rows ready"]:
        """The rest, padded with silence to a whole hop."""
        end = self._received + -self._received % self._hop
        padding = self._hop + min(self._held, self._longest) + _HALF_KERNEL
        self._store(np.zeros(padding), np.zeros((len(self._buffer) - 1, padding)))
        return self._emit(end)

    def _store(self, ref: np.ndarray, mic: np.ndarray) -> None:
        if self._received + len(ref) - self._origin > self._buffer.shape[1]:
            origin = self._emitted - self._kept
            live = self._buffer[:, origin - self._origin : self._received - self._origin]
            self._buffer = np.empty((len(live), 2 * live.shape[1] + len(ref)), np.float32)
            self._buffer[:, : live.shape[1]], self._origin = live, origin
        at = self._received - self._origin
        self._buffer[0, at : at + len(ref)], self._buffer[1:, at : at + len(ref)] = ref, mic
        self._received += len(ref)

    def _track(self, previous: tracking.Tracker) -> None:
        at = self._tracked - self._origin
        block = self._buffer[:, at : at + self.sizes.step]
        if len(block) > 2:
            block = np.stack([block[0], block[1:].mean(axis=0)])
        self.tracker = tracker = tracking.update(self.sizes, previous, block)
        self._tracked += self.sizes.step
        if tracker.peak is None:
            return

        last = self._segments[-1]
        # The first echo was there all along; a later one came a little before it was found.
        since = 0 if previous.peak is None else self._tracked - _DETECTION_UPDATES * self.sizes.step
        start = max(since, self._emitted, last.start)
        arrival = tracking.delay_of(self.sizes, tracker.onset if tracker.jumped else tracker.peak)
        slack = (arrival - last.at(self._tracked)) / self._rate
        if tracker.jumped:
            self.found_ms.append(1000 * arrival / self._rate)
        # Without a jump, the peak can still creep out of the filter's reach.
        tolerance = _TOLERANCE_SECONDS * (1 if tracker.jumped else 4)
        delay = last.at(start)
        if not 0 <= slack <= tolerance:
            delay = round(arrival - MARGIN_SECONDS * self._rate)
            delay = delay if self._look_ahead else max(delay, 0)
        elif tracker.drift.rate and not last.rate:
            start = max(self._emitted, last.start)
            delay = last.at(start)
        if delay != last.at(start) or tracker.drift.rate != last.rate:
            self._segments.append(Segment(start, delay, tracker.drift.rate))

    def _emit(self, until: int) -> Float[np.ndarray, "rows ready"]:
        start = self._emitted
        count = max(until - start, 0) // self._hop * self._hop
        out = self._buffer[:, start - self._origin : start - self._origin + count].copy()
        while self._emitted < start + count:
            time, segments = self._emitted, self._segments
            while len(segments) > 1 and segments[1].start <= time:
                segments.popleft()
            delay = segments[0].at(time + self._hop // 2)
            steady = len(segments) == 1 and not segments[0].rate
            length = start + count - time if steady else self._hop
            out[0, time - start : time - start + length] = self._delayed(time, length, delay)
            self._emitted += length
        return out

    def _delayed(self, time: int, length: int, delay: float) -> Float[np.ndarray, " length"]:
        earliest = -min(self._held, self._longest)
        delay = min(max(delay, earliest), self._longest)
        whole = round(delay)
        at = time - whole - self._origin
        # Interpolation needs later samples, which a stream with almost no delay does not have.
        reach = min(_HALF_KERNEL, whole - earliest)
        if whole == delay or reach < 2:
            return self._buffer[0, at : at + length]
        kernel = _interpolator(reach, round((delay - whole) * _PHASES))
        return np.correlate(self._buffer[0, at - reach : at + length + reach], kernel)
