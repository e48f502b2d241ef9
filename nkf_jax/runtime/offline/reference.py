"""A recording's whole reference, of which any stretch can be read."""

import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from nkf_jax.files.samples import Block, Signal, with_channels

Rows = Float[np.ndarray, "_rows _samples"]

_FRAME_SECONDS, _FRAMES_AT_ONCE = 0.032, 2048
_EDGES_HERTZ = 150, 300, 500, 750, 1050, 1450, 2000, 2800, 4000
_CANDIDATES = 3


class Reference:
    def __init__(
        self, read: Callable[[int, int], Block], length: int, channels: int, sample_rate: int
    ) -> None:
        """`read(start, stop)` gives samples that exist. They are mixed down to `channels`."""
        self._read, self.length, self.channels = read, length, channels
        self._rate, self.frame = sample_rate, round(_FRAME_SECONDS * sample_rate)

    def rows(self, start: int, length: int) -> Rows:
        """With silence beyond both ends."""
        first, last = np.clip([start, start + length], 0, self.length).tolist()
        out = np.zeros((self.channels, length), np.float32)
        if last > first:
            inside = with_channels(self._read(first, last), self.channels)
            out[:, first - start : last - start] = inside.T
        return out

    def likely_starts(self, mic: Signal) -> list[int]:
        """Where in all of the reference the sound rises and falls most as that of `mic` does."""
        heard = self._changes(mic)
        size = 1 << (len(self._outline) + len(heard)).bit_length()
        cross = np.fft.rfft(self._outline, size, axis=0) * np.fft.rfft(heard, size, axis=0).conj()
        fit, starts = np.roll(np.fft.irfft(cross.sum(axis=1), size), len(heard)), []
        for _ in range(_CANDIDATES):
            starts.append(((best := int(fit.argmax())) - len(heard)) * self.frame)
            fit[max(best - 8, 0) : best + 8] = 0
        return starts

    @functools.cached_property
    def _outline(self) -> Float[np.ndarray, "_frames bands"]:
        step = _FRAMES_AT_ONCE * self.frame
        pieces = (self.rows(at, step).mean(axis=0) for at in range(0, self.length or 1, step))
        return np.concatenate([*map(self._changes, pieces)])

    def _changes(self, signal: Signal) -> Float[np.ndarray, "_frames bands"]:
        """Of each band's log power, from frame to frame."""
        frames = signal[: len(signal) // self.frame * self.frame].reshape(-1, self.frame)
        powers = abs(np.fft.rfft(frames * np.hanning(self.frame).astype(np.float32))) ** 2
        edges = [round(hertz * self.frame / self._rate) for hertz in _EDGES_HERTZ]
        bands = np.add.reduceat(powers[:, : edges[-1]], edges[:-1], axis=1)
        logs = np.log(bands + 1e-3 * bands.mean(axis=0) + 1e-20)
        return np.diff(logs, axis=0, prepend=logs[:1]).clip(-2, 2)
