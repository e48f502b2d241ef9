"""Measures clock drift from how the cross-spectrum's phase turns over time.

The room's own phase cancels in the product of two cross-spectra, which leaves a slope over
frequency: the change of delay. A short gap between the two answers soon, and longer ones refine it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

REACH = 64
"""Lags on each side of the peak that are looked at."""

_GAPS = 2, 6, 16
"""Updates between the two cross-spectra, at half a second each."""
_MEMORY = 0.94
"""Per update."""
_DEAD_BAND = 0.05
"""In lags per gap. Estimates scatter by about as much."""
_COHERENT = 0.45
"""Below this, the path itself is moving, and a slope would be chance."""

_SHIFTS = np.linspace(-2.6, 2.6, 53)
"""In lags per gap: up to 600 ppm for the shortest."""
_ANGLES = 2 * np.pi * np.fft.rfftfreq(2 * REACH)
_STEERING = np.exp(1j * np.outer(_SHIFTS, _ANGLES))
_TAPER = np.hanning(2 * REACH + 1)[:-1]


class Turn(NamedTuple):
    """A leaky sum of the products for one gap."""

    total: Complex[np.ndarray, " bins"]
    mass: float = 0.0
    """What `total` would add up to, were every product in phase."""
    pairs: int = 0


class Drift(NamedTuple):
    recent: tuple[Complex[np.ndarray, " bins"], ...]
    """The last few cross-spectra."""
    turns: tuple[Turn, ...]
    rate: float = 0.0
    """Samples of delay gained per sample."""


def init() -> Drift:
    return Drift((), (Turn(np.zeros(REACH + 1, np.complex128)),) * len(_GAPS))


def skip(state: Drift) -> Drift:
    """A gap in the evidence. The clocks go on drifting, so the rate is kept."""
    return state._replace(recent=())


def _add(turn: Turn, product: Complex[np.ndarray, " bins"]) -> Turn:
    mass = _MEMORY * turn.mass + float(np.abs(product).sum())
    return Turn(_MEMORY * turn.total + product, mass, turn.pairs + 1)


def _shift(turn: Turn, expected: float) -> float | None:
    """The lags gained over the gap, sought around `expected`. None if the turn shows none."""
    if turn.pairs < 3:
        return None
    fit = (_STEERING @ (turn.total * np.exp(1j * expected * _ANGLES))).real
    best = int(fit[1:-1].argmax()) + 1
    below, top, above = fit[best - 1 : best + 2].tolist()
    if top <= max(_COHERENT * turn.mass, below, above):
        return None
    vertex = 0.5 * (below - above) / (below - 2 * top + above)
    return expected + float(_SHIFTS[best] + vertex * (_SHIFTS[1] - _SHIFTS[0]))


def update(state: Drift, correlation: Float[np.ndarray, " lags"], peak: int, block: int) -> Drift:
    """`block` is the number of decimated samples from one update to the next."""
    centre = min(max(peak, REACH), len(correlation) - REACH)
    spectrum = np.fft.rfft(correlation[centre - REACH : centre + REACH] * _TAPER)
    spectrum *= np.exp(-1j * centre * _ANGLES)
    turns = tuple(
        _add(turn, spectrum * state.recent[-gap].conj()) if len(state.recent) >= gap else turn
        for turn, gap in zip(state.turns, _GAPS, strict=True)
    )
    estimate, rate = 0.0, state.rate
    for turn, gap in zip(turns, _GAPS, strict=True):
        if (shift := _shift(turn, estimate * gap * block)) is None:
            break
        estimate = shift / (gap * block)
        # It takes twice the dead band to start, so that a steady clock is left alone.
        rate = estimate if abs(shift) > _DEAD_BAND * (1 if state.rate else 2) else 0.0
    return Drift((*state.recent[1 - _GAPS[-1] :], spectrum), turns, rate)
