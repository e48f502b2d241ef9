"""A coarse look at a stretch of a recording, for what the tracker must not or cannot see.

Tracks may have been started far apart, so that the echo even comes before its reference. But the
reference may also hold a copy of the microphone's own talker, which comes after it too. A true
echo follows the reference's loud stretches, and rings after its peak. A copy is found in the
faint stretches, and rings before.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nkf_jax.dsp.signals import fit_length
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

Powers = Float[np.ndarray, " _blocks"]


class Peak(NamedTuple):
    lag: int
    """Samples by which the microphone follows the reference."""
    prominence: float
    rings_backwards: bool

    @property
    def counts(self) -> bool:
        return self.prominence > _PROMINENT


class Stretch(NamedTuple):
    """At about 8 kHz. The reference begins `before` samples ahead of the microphone."""

    loud_ref: Signal
    faint_ref: Signal
    mic: Signal
    before: int
    factor: int
    gain: float
    """The microphone's loud power over the reference's."""


def _decimated(signal: Signal, factor: int) -> Signal:
    whole = fit_length(signal, factor * max(len(signal) // factor, 1))
    summed = np.add.reduce([whole[phase::factor] for phase in range(factor)])
    # Differencing takes away any offset and most rumble.
    changes = np.diff(summed, prepend=summed[:1])
    return np.pad(changes, (0, -len(changes) % _BLOCK))


def block_powers(signal: Signal, block: int) -> Powers:
    blocks = signal.reshape(-1, block)
    return np.einsum("ij,ij->i", blocks, blocks).astype(np.float64) / block


def _scaled(signal: Signal, gains: Powers) -> Signal:
    return (signal.reshape(len(gains), -1) * gains[:, None].astype(np.float32)).ravel()


def make_stretch(ref: Signal, mic: Signal, before: int, sample_rate: int) -> Stretch:
    factor = max(round(sample_rate / _SEARCH_RATE), 1)
    ref = ref[before % factor :]
    ref, mic = _decimated(ref, factor), _decimated(mic, factor)
    ref_powers, mic_powers = (
        np.convolve(block_powers(x, _BLOCK), np.ones(3))[1:-1] + 1e-30 for x in (ref, mic)
    )
    ref_level, mic_level = (p @ p / p.sum() for p in (ref_powers, mic_powers))
    loud = ref_powers > _LOUD * ref_level
    # With all blocks about as loud, no single click can make a peak.
    ref_gains, mic_gains = ((p + 0.01 * p.mean()) ** -0.5 for p in (ref_powers, mic_powers))
    parts = _scaled(ref, loud * ref_gains), _scaled(ref, ~loud * ref_gains)
    return Stretch(
        *parts, _scaled(mic, mic_gains), before // factor, factor, float(mic_level / ref_level)
    )


def _fast_size(least: int) -> int:
    return min(odd << max((-(-least // odd) - 1).bit_length(), 1) for odd in (1, 3, 5, 9, 15))


class Correlation:
    """With the phase transform, between two lags in samples."""

    def __init__(self, stretch: Stretch, loud: bool, earliest: int, latest: int) -> None:
        ref, mic = stretch.loud_ref if loud else stretch.faint_ref, stretch.mic
        self._factor, self._first = stretch.factor, earliest // stretch.factor
        last = latest // stretch.factor
        start = max(stretch.before - last, 0)
        ref = ref[start : max(stretch.before + len(mic) - self._first, 0)]
        before = stretch.before - start
        self._first, last = max(self._first, before - len(ref)), min(last, before + len(mic))
        size = _fast_size(max(len(ref) + last - before, len(mic) + before - self._first, 2))
        self._values: np.ndarray = np.zeros(1, np.float32)
        if ref.any() and mic.any() and last > self._first:
            # NumPy would convert unscaled float32 input to float64 on the way.
            cross = (
                np.fft.rfft(mic, size, norm="ortho") * np.fft.rfft(ref, size, norm="ortho").conj()
            )
            magnitude = np.abs(cross)
            circular = np.fft.irfft(cross / (magnitude + 0.02 * magnitude.mean() + 1e-30), size)
            self._values = np.roll(circular, before - self._first)[: last - self._first] ** 2

    def peak(self, earliest: float = -np.inf, latest: float = np.inf) -> Peak:
        values = self._values
        low, high = np.clip(
            np.array([earliest, latest]) / self._factor - self._first, 0, len(values)
        )
        at = int(low) + int(values[int(low) : int(high)].argmax()) if high >= low + 1 else None
        if at is None:
            return Peak(0, 0.0, False)
        around = values[max(at - 50 * _RING, 0) : at + 50 * _RING].mean() + 1e-30
        before, after = (
            (side - around).sum()
            for side in (
                values[max(at - _RING, 0) : max(at - 2, 0)],
                values[at + 3 : at + _RING + 1],
            )
        )
        backwards = before > 2 * max(after, 0) + 0.15 * values[at]
        return Peak(
            (self._first + at) * self._factor, float(np.sqrt(values[at] / around)), bool(backwards)
        )


def find_copy(stretch: Stretch, offset: int, reach: int) -> Peak | None:
    """The microphone's own sound in the reference, up to `reach` after where `offset` puts it."""
    faint = Correlation(stretch, False, offset - reach, offset + reach).peak(latest=max(offset, 0))
    if not faint.counts:
        return None
    near = 8 * stretch.factor
    loud = Correlation(stretch, True, offset - reach, offset + reach).peak(
        faint.lag - near, faint.lag + near
    )
    # While the far end is silent, the copy is all there is in the reference.
    only_copy = faint.rings_backwards and stretch.gain > _FAINT
    return faint if only_copy or loud.prominence < 0.3 * faint.prominence else None


def without_copy(
    ref: Float[np.ndarray, "channels samples"], mic: Signal, lag: int, block: int
) -> np.ndarray:
    """Mutes the reference wherever the microphone, `lag` samples later, explains all of it."""
    ref_powers, heard = block_powers(ref.mean(axis=0), block), block_powers(mic, block)
    heard = np.convolve(heard, np.r_[np.zeros(round(lag / block)), 0.5, 0.6 ** np.arange(12)])[
        1 : len(heard) + 1
    ]
    ratios = ref_powers / (heard + 1e-30)
    talking = heard > 0.3 * heard.mean()
    if not talking.any():
        return ref
    kept = ratios > 8 * np.quantile(ratios[talking], 0.25)
    centres = block * (np.arange(len(kept)) + 0.5)
    return ref * np.interp(np.arange(ref.shape[1]), centres, kept).astype(np.float32)
