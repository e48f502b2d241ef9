"""A coarse look at a stretch of a recording, for what lies beyond the tracker's reach.

Tracks may have been started far apart, so that the echo even comes before its reference.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from nkf_jax.files.samples import Signal

_SEARCH_RATE = 8000
_BLOCK = 256
"""Samples at that rate."""
_PROMINENT = 9.0
_LOUD = 0.3
"""Of the power at which most of the reference's energy lies."""
_AROUND = 8000
"""Lags on either side of a peak, against which it is measured."""

PerBlock = Float[np.ndarray, " _blocks"]


class Match(NamedTuple):
    lag: int
    """Samples by which the microphone follows the reference."""
    prominence: float

    @property
    def counts(self) -> bool:
        return self.prominence > _PROMINENT


def _decimated(signal: Signal, factor: int) -> Signal:
    whole = signal[: len(signal) // factor * factor]
    summed = functools.reduce(np.add, (whole[phase::factor] for phase in range(factor)))
    # Differencing takes away any offset and most rumble.
    changes = np.zeros(max(len(summed) + -len(summed) % _BLOCK, _BLOCK), np.float32)
    np.subtract(summed[1:], summed[:-1], out=changes[1 : len(summed)])
    return changes


def mixed_down(rows: Float[np.ndarray, "channels samples"], block: int) -> Signal:
    """The mean. In each block, a channel that would cancel the first is turned over."""
    if len(rows) == 1:
        return rows[0]
    blocks = np.pad(rows, ((0, 0), (0, -rows.shape[1] % block))).reshape(len(rows), -1, block)
    shared, own = (np.einsum("cbs,cbs->cb", x, blocks, dtype=float) for x in (blocks[:1], blocks))
    signs = np.where(shared < -0.5 * np.sqrt(own * own[:1]), -1, 1).astype(rows.dtype)
    return (signs[..., None] * blocks).mean(axis=0).ravel()[: rows.shape[1]]


def block_powers(signal: Signal, block: int) -> PerBlock:
    blocks = signal.reshape(-1, block)
    return np.einsum("ij,ij->i", blocks, blocks).astype(np.float64) / block


def _scaled(signal: Signal, gains: PerBlock, start: int, stop: int) -> Signal:
    """Only the samples from `start` to `stop`, since most searches need few of them."""
    blocks = slice(start // _BLOCK, max(stop, 0) // _BLOCK + 1)
    scaled = signal.reshape(-1, _BLOCK)[blocks] * gains[blocks, None].astype(np.float32)
    return scaled.ravel()[start % _BLOCK :][: max(stop - start, 0)]


def _fast_size(least: int) -> int:
    return min(odd << max((-(-least // odd) - 1).bit_length(), 1) for odd in (1, 3, 5, 9, 15))


class Correlation(NamedTuple):
    values: Float[np.ndarray, " _lags"]
    """Squared."""
    first: int
    """The first value's lag."""
    factor: int
    """Samples in a lag."""

    def peak(self, earliest: float = -np.inf, latest: float = np.inf) -> Match:
        values = self.values
        low, high = np.clip(np.array([earliest, latest]) / self.factor - self.first, 0, len(values))
        at = int(low) + int(values[int(low) : int(high)].argmax()) if high >= low + 1 else None
        if at is None:
            return Match(0, 0.0)
        around = values[max(at - _AROUND, 0) : at + _AROUND].mean() + 1e-30
        return Match((self.first + at) * self.factor, float(np.sqrt(values[at] / around)))


def _spectrum(signal: Signal, size: int) -> Complex[np.ndarray, " _bins"]:
    # NumPy would convert unscaled float32 input to float64 on the way.
    return np.fft.rfft(signal, size, norm="ortho")


class Stretch:
    """At about 8 kHz. The reference begins `before` samples ahead of the microphone."""

    def __init__(self, ref: Signal, mic: Signal, before: int, sample_rate: int) -> None:
        self.factor = factor = max(round(sample_rate / _SEARCH_RATE), 1)
        ref, mic = _decimated(ref[before % factor :], factor), _decimated(mic, factor)
        ref_powers, mic_powers = (
            np.convolve(block_powers(x, _BLOCK), np.ones(3))[1:-1] + 1e-30 for x in (ref, mic)
        )
        ref_level = ref_powers @ ref_powers / ref_powers.sum()
        loud = ref_powers > _LOUD * ref_level
        # With all blocks about as loud, no single click can make a peak.
        ref_gains, mic_gains = ((p + 0.01 * p.mean()) ** -0.5 for p in (ref_powers, mic_powers))
        self._ref = ref
        self._ref_gains = {True: loud * ref_gains, False: ref_gains}
        self._mic, self._before = _scaled(mic, mic_gains, 0, len(mic)), before // factor
        self._mic_spectrum = functools.cache(functools.partial(_spectrum, self._mic))
        self._known: dict[tuple[bool, int, int], Correlation] = {}

    def correlation(self, loud: bool, centre: int, reach: int) -> Correlation:
        """With the phase transform, of the reference or its loud blocks. Lags are samples."""
        key = loud, (centre - reach) // self.factor, (centre + reach) // self.factor
        if key not in self._known:
            self._known[key] = self._correlate(*key)
        return self._known[key]

    def _correlate(self, loud: bool, first: int, last: int) -> Correlation:
        start, mic = max(self._before - last, 0), self._mic
        ref = _scaled(self._ref, self._ref_gains[loud], start, self._before + len(mic) - first)
        before = self._before - start
        first, last = max(first, before - len(ref)), min(last, before + len(mic))
        if not (ref.any() and mic.any() and last > first):
            return Correlation(np.zeros(1, np.float32), first, self.factor)
        size = _fast_size(max(len(ref) + last - before, len(mic) + before - first, 2))
        cross = self._mic_spectrum(size) * _spectrum(ref, size).conj()
        magnitude = np.abs(cross)
        cross *= 1 / (magnitude + 0.02 * magnitude.mean() + 1e-30)
        values = np.roll(np.fft.irfft(cross, size), before - first)[: last - first] ** 2
        return Correlation(values, first, self.factor)
