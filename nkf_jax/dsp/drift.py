"""Measures clock drift from how the cross-spectrum's phase turns over one second.

The room's own phase cancels in the product of two cross-spectra, which leaves a slope over
frequency: the change of delay.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

REACH = 64
"""Lags on each side of the peak that are looked at."""

_GAP = 4096
"""Decimated samples between the two cross-spectra."""
_MEMORY = 0.885
"""Per gap."""
_DEAD_BAND = 12e-6
"""Any filter follows less drift than this unaided, and estimates scatter by about as much."""
_COHERENT = 0.45
"""Below this, the path itself is moving, and a slope would be chance."""

_SHIFTS = np.linspace(-2.6, 2.6, 53)
"""In lags per gap: up to 600 ppm."""
_ANGLES = 2 * np.pi * np.fft.rfftfreq(2 * REACH)
_STEERING = np.exp(1j * np.outer(_SHIFTS, _ANGLES)).astype(np.complex64)
_TAPER = np.hanning(2 * REACH + 1)[:-1]


class Drift(NamedTuple):
    recent: tuple[tuple[int, Complex[np.ndarray, " bins"]], ...]
    """The last few cross-spectra, each with the lag at its centre."""
    turn: Complex[np.ndarray, " bins"]
    mass: float = 0.0
    """What `turn` would add up to, were every product in phase."""
    pairs: int = 0
    rate: float = 0.0
    """Samples of delay gained per sample."""


def init() -> Drift:
    return Drift((), np.zeros(REACH + 1, np.complex64))


def skip(state: Drift) -> Drift:
    """A gap in the evidence. The clocks go on drifting, so the rate is kept."""
    return state._replace(recent=())


def update(state: Drift, correlation: Float[np.ndarray, " lags"], peak: int, block: int) -> Drift:
    centre = min(max(peak, REACH), len(correlation) - REACH)
    spectrum = np.fft.rfft(correlation[centre - REACH : centre + REACH] * _TAPER)
    recent = (*state.recent, (centre, spectrum))
    if len(recent) <= _GAP // block:
        return state._replace(recent=recent)
    old_centre, old = recent[0]
    product = spectrum * old.conj() * np.exp(-1j * _ANGLES * (centre - old_centre))
    memory = _MEMORY ** (block / _GAP)
    turn = (memory * state.turn + product).astype(np.complex64)
    mass = memory * state.mass + float(np.abs(product).sum())
    state = Drift(recent[1:], turn, mass, state.pairs + 1, state.rate)

    fit = (_STEERING @ turn).real
    best = int(fit[1:-1].argmax()) + 1
    below, top, above = fit[best - 1 : best + 2]
    if state.pairs * block < 1.5 * _GAP or top <= max(_COHERENT * mass, below, above):
        return state
    vertex = 0.5 * (below - above) / (below - 2 * top + above)
    rate = float(_SHIFTS[best] + vertex * (_SHIFTS[1] - _SHIFTS[0])) / _GAP
    # It takes twice the dead band to start, so that a steady clock is left alone.
    return state._replace(rate=rate if abs(rate) > _DEAD_BAND * (1 if state.rate else 2) else 0.0)
