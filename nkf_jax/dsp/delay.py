"""Causal tracking of the echo's delay by GCC-PHAT, as a pure init/update pair.

Every update correlates a quarter of a second of microphone with the reference, at about 4 kHz:
speech has its energy there, and it makes the search cheap.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from nkf_jax.dsp import drift

MAX_DELAY_SECONDS = 1.0
MAX_LEAD_SECONDS = 0.25

BLOCK = 1024
"""Decimated samples per update."""

_STRIDE = 2
"""Blocks correlated together once the echo is found, to save work."""
_FFT_SIZES = 5760, 6400, 7200, 8192, 9216
_MEMORY = 0.85
"""Of the correlation, per update that has signal: about a second and a half."""
_SEARCH_MEMORY = 0.94
"""Longer until an echo is found, so that a faint one can add up."""
_CONVINCING = 8.0
"""The support that a candidate needs, in standard deviations of fresh evidence."""
_CHALLENGE = 1.6
"""How much stronger than the present peak a new one must be."""
_NEAR = 24
"""Lags this close (6 ms) belong to the same peak."""
_EARLY = 80
"""The direct sound is sought this far (20 ms) ahead of the strongest arrival."""
_BLUR = np.hanning(11)[1:-1].astype(np.float32)


class Geometry(NamedTuple):
    """Sizes in decimated samples."""

    factor: int
    lead: int
    """The microphone block ends this far back, so that an echo that leads can be seen."""
    lags: int
    hurries: bool
    """Whether every block is correlated while the peak is challenged. A file can wait."""

    @property
    def step(self) -> int:
        """Input samples per update."""
        return BLOCK * self.factor

    @property
    def fft(self) -> int:
        """Long enough that no lag wraps around."""
        return next(n for n in _FFT_SIZES if n >= self.lags + _STRIDE * BLOCK)


class Tracker(NamedTuple):
    undecimated: Float[np.ndarray, "2 overlap"]
    history: Float[np.ndarray, "2 history"]
    """Reference and microphone."""
    powers: Float[np.ndarray, "2 bins"]
    correlation: Float[np.ndarray, " lags"]
    energy: Float[np.ndarray, " lags"]
    """The running sum of squared correlations, which shows an echo whose phase keeps changing."""
    drift: drift.Drift
    peak: int | None = None
    """Where the echo is, as an index into `correlation`."""
    onset: int = 0
    """Where it begins."""
    candidate: int = 0
    support: float = 0.0
    challenged: bool = False
    """Whether the candidate is strong enough to take over, and lacks only support."""
    waiting: int = 0
    """Blocks not yet correlated."""
    jumped: bool = False
    """Whether this update found the echo, or found that it had moved."""


def geometry(sample_rate: int, look_ahead: bool) -> Geometry:
    factor = max(round(sample_rate / 4000), 1)
    rate = sample_rate / factor
    lead = drift.REACH + (int(MAX_LEAD_SECONDS * rate) if look_ahead else 0)
    return Geometry(
        factor, lead, lead + int(MAX_DELAY_SECONDS * rate) + drift.REACH, not look_ahead
    )


def init(sizes: Geometry) -> Tracker:
    return Tracker(
        np.zeros((2, 7 * sizes.factor), np.float32),
        np.zeros((2, sizes.lags + _STRIDE * BLOCK), np.float32),
        np.zeros((2, sizes.fft // 2 + 1), np.float32),
        np.zeros(sizes.lags, np.float32),
        np.zeros(sizes.lags, np.float32),
        drift.init(),
    )


@functools.cache
def _lowpass(factor: int) -> Float[np.ndarray, "factor 8"]:
    """Eight phases of a windowed sinc."""
    time = (np.arange(8 * factor) - (8 * factor - 1) / 2) / factor
    taps = np.sinc(0.9 * time) * np.hamming(8 * factor) / factor
    return taps.reshape(8, factor).T.astype(np.float32)


def _decimate(signals: Float[np.ndarray, "2 samples"], factor: int) -> Float[np.ndarray, "2 block"]:
    partial = signals.reshape(2, -1, factor) @ _lowpass(factor)
    return functools.reduce(np.add, (partial[:, i : i + BLOCK, i] for i in range(8)))


_RAMP = np.arange(64, dtype=np.float32) / 64


def _spectra(
    history: Float[np.ndarray, "2 history"], sizes: Geometry, span: int
) -> Complex[np.ndarray, "2 bins"]:
    """Of the last `span` samples of microphone, and of all the reference that they can echo."""
    padded = np.zeros((2, sizes.fft), np.float32)
    pieces = history[0, -sizes.lags - span :], history[1, -sizes.lead - span - 1 : -sizes.lead]
    for row, piece in zip(padded, pieces, strict=True):
        # Differencing takes away any DC offset and most rumble, before they can leak.
        changes = np.subtract(piece[1:], piece[:-1], out=row[: len(piece) - 1])
        # Sharp edges would correlate with each other.
        changes[: len(_RAMP)] *= _RAMP
        changes[-len(_RAMP) :] *= _RAMP[::-1]
    # NumPy would convert unscaled float32 input to float64 on the way.
    return np.fft.rfft(padded, norm="ortho")


def update(sizes: Geometry, state: Tracker, block: Float[np.ndarray, "2 step"]) -> Tracker:
    signals = np.concatenate([state.undecimated, block], axis=1)
    history = np.concatenate([state.history[:, BLOCK:], _decimate(signals, sizes.factor)], axis=1)
    blocks = state.waiting + 1
    due = state.peak is None or blocks == _STRIDE or (sizes.hurries and state.challenged)
    state = state._replace(
        undecimated=signals[:, sizes.step :],
        history=history,
        waiting=0 if due else blocks,
        jumped=False,
    )
    return _correlate(sizes, state, blocks) if due else state


def _correlate(sizes: Geometry, state: Tracker, blocks: int) -> Tracker:
    spectra = _spectra(state.history, sizes, blocks * BLOCK)
    power = spectra.real**2 + spectra.imag**2
    if not power.max(axis=1).all():
        return state._replace(drift=drift.skip(state.drift))
    # The phase transform, softened: blocks far below the usual level count for less.
    powers = 0.98 * state.powers + 0.02 * power
    floors = 0.1 * powers + 1e-4 * powers.mean(axis=1, keepdims=True) + 1e-30
    whitened = spectra * (1 / np.sqrt(power + floors))
    circular = np.fft.irfft(whitened[1] * whitened[0].conj())
    fresh = np.concatenate([circular[1 - sizes.lags :], circular[:1]])

    # Silence must not wear the correlation away.
    evidence = min(1.0, 4 * float(circular @ circular))
    memory = 1 - evidence * (1 - (_SEARCH_MEMORY if state.peak is None else _MEMORY) ** blocks)
    correlation, energy = memory * state.correlation + fresh, memory * state.energy + fresh**2
    state = _follow_peak(
        state._replace(powers=powers, correlation=correlation, energy=energy), fresh
    )
    if state.peak is None or state.jumped or blocks < _STRIDE:
        return state._replace(drift=drift.skip(state.drift))
    return state._replace(drift=drift.update(state.drift, fresh, state.peak, blocks * BLOCK))


def _around(values: Float[np.ndarray, " lags"], centre: int, reach: int) -> np.ndarray:
    return values[max(centre - reach, 0) : centre + reach + 1]


def _follow_peak(state: Tracker, fresh: Float[np.ndarray, " lags"]) -> Tracker:
    strength = np.sqrt(state.correlation**2 + np.convolve(state.energy, _BLUR, "same"))
    best = int(strength.argmax())
    if state.peak is not None and abs(best - state.peak) <= _NEAR:
        return state._replace(peak=best, support=0.0, challenged=False)
    present = 0.0 if state.peak is None else _around(strength, state.peak, _NEAR).max()
    state = state._replace(challenged=bool(strength[best] >= _CHALLENGE * present))
    if abs(best - state.candidate) > _EARLY:
        return state._replace(candidate=best, support=0.0)

    # Two clicks or two vowels can coincide once. Only blocks that came after the candidate was
    # chosen may speak for it, and no single one can decide.
    surroundings = _around(fresh, state.candidate, 4 * _EARLY)
    noise = np.sqrt(surroundings @ surroundings / len(surroundings)) + 1e-30
    sign = np.sign(state.correlation[state.candidate])
    steady = (sign * _around(fresh, state.candidate, 1)).max() / noise - 1.3
    moving = np.abs(_around(fresh, state.candidate, 10)).max() / noise - 2.6
    support = max(state.support + min(float(max(steady, moving)), 4.7), 0.0)
    state = state._replace(candidate=best, support=support)
    if support < _CONVINCING or not state.challenged:
        return state

    early, background = max(best - _EARLY, 0), np.median(strength)
    arrivals = strength[early : best + 1] >= 0.6 * strength[best] + 0.4 * background
    onset = early + int(arrivals.argmax())
    return state._replace(peak=best, onset=onset, support=0.0, challenged=False, jumped=True)


def delay_of(sizes: Geometry, index: int) -> int:
    """The delay, in input samples, of an index into the correlation."""
    return (index - sizes.lead) * sizes.factor


def rings_backwards(state: Tracker) -> bool:
    """A room rings after the direct sound. With the signals swapped, it rings before."""
    if state.peak is None:
        return False
    energy = state.correlation**2
    before = energy[max(state.peak - _EARLY, 0) : max(state.peak - 2, 0)].sum()
    return bool(before > 0.8 * energy[state.peak + 3 : state.peak + _EARLY + 1].sum())
