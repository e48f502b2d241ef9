"""A coarse look at a stretch of a recording, for what the tracker must not or cannot see.

Tracks may have been started far apart, so that the echo even comes before its reference. But the
reference may also hold a copy of the microphone's own talker, which comes after it too. A true
echo follows the reference's loud stretches, and rings after its peak. A copy is found in the
faint stretches, and rings before.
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
_FAINT = 8.0
_RING = 160
"""Lags."""

PerBlock = Float[np.ndarray, " _blocks"]


class Match(NamedTuple):
    lag: int
    """Samples by which the microphone follows the reference."""
    prominence: float
    rings_backwards: bool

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
            return Match(0, 0.0, False)
        around = values[max(at - 50 * _RING, 0) : at + 50 * _RING].mean() + 1e-30
        before, after = (
            (side - around).sum()
            for side in (
                values[max(at - _RING, 0) : max(at - 2, 0)],
                values[at + 3 : at + _RING + 1],
            )
        )
        backwards = before > 2 * max(after, 0) + 0.15 * values[at]
        return Match(
            (self.first + at) * self.factor, float(np.sqrt(values[at] / around)), bool(backwards)
        )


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
        ref_level, mic_level = (p @ p / p.sum() for p in (ref_powers, mic_powers))
        self.gain = float(mic_level / ref_level)
        """The microphone's loud power over the reference's."""
        loud = ref_powers > _LOUD * ref_level
        # With all blocks about as loud, no single click can make a peak.
        ref_gains, mic_gains = ((p + 0.01 * p.mean()) ** -0.5 for p in (ref_powers, mic_powers))
        self._ref = ref
        self._ref_gains = {kind: (loud == kind) * ref_gains for kind in (False, True)}
        self._mic, self._before = _scaled(mic, mic_gains, 0, len(mic)), before // factor
        self._mic_spectrum = functools.cache(functools.partial(_spectrum, self._mic))
        self._known: dict[tuple[bool, int, int], Correlation] = {}

    def correlation(self, loud: bool, centre: int, reach: int) -> Correlation:
        """With the phase transform, of the reference's loud or faint blocks. Lags are samples."""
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


def find_copy(stretch: Stretch, offset: int, reach: int) -> Match | None:
    """The microphone's own sound in the reference, up to `reach` after where `offset` puts it."""
    faint = stretch.correlation(False, offset, reach).peak(latest=max(offset, 0))
    if not faint.counts:
        return None
    near = 8 * stretch.factor
    loud = stretch.correlation(True, offset, reach).peak(faint.lag - near, faint.lag + near)
    # While the far end is silent, the copy is all there is in the reference.
    only_copy = faint.rings_backwards and stretch.gain > _FAINT
    return faint if only_copy or loud.prominence < 0.3 * faint.prominence else None


def without_copy(
    ref: Float[np.ndarray, "channels samples"], mic: Signal, lag: int, block: int
) -> np.ndarray:
    """Mutes the reference wherever the microphone, `lag` samples later, explains all of it."""
    ref_powers, heard = block_powers(ref.mean(axis=0), block), block_powers(mic, block)
    ringing = np.r_[np.zeros(round(lag / block)), 0.5, 0.6 ** np.arange(12)]
    heard = np.convolve(heard, ringing)[1 : len(heard) + 1]
    ratios = ref_powers / (heard + 1e-30)
    talking = heard > 0.3 * heard.mean()
    if not talking.any():
        return ref
    kept = ratios > 8 * np.quantile(ratios[talking], 0.25)
    centres = block * (np.arange(len(kept)) + 0.5)
    return ref * np.interp(np.arange(ref.shape[1]), centres, kept).astype(np.float32)
