"""The values that pass between the tracker, the model and their caller."""

from typing import Any, NamedTuple

MARGIN_SECONDS = 0.003
"""The reference is kept this far ahead, since a filter cannot cancel what it has yet to see."""


class DelayEstimate(NamedTuple):
    """Each field is a float, or an array of them. All zeros leaves the reference as it is."""

    delay: Any
    """Samples by which to delay the reference."""
    rate: Any
    """Samples of delay gained per sample, by clock drift."""
    delay_uncertain: Any
    moved: Any
    """These two are passed on as `Cues`."""
    passes: Any
    """1 while the microphone holds a voice and no echo, and is to be left as it is."""
    found: Any
    """1 once a delay is proven. Until then it is a guess."""
    heard: Any
    """1 if this block held the echo at that delay."""
    arrival: Any
    """Samples by which the echo lags the reference."""
    unheard_seconds: Any
    """Of sound in both signals, since the echo was last heard."""
    copy_gain: Any
    """The power of the microphone's own sound in the reference, over that in the microphone.
    0 unless there is such a copy."""
    copy_lag: Any
    """Samples by which that copy lags the microphone."""

    @property
    def is_heard(self) -> bool:
        return self.found > 0 and self.unheard_seconds < LOST_SECONDS


class Meters(NamedTuple):
    """What follows each hop of output."""

    echo_removed_db: Any
    voice_probability: Any


LOST_SECONDS = 1.5
"""An echo that has been unheard for so long no longer counts as found."""


class Controls(NamedTuple):
    """What each hop is cleaned with."""

    estimate: DelayEstimate
    age: Any
    """Hops since the estimate."""
    remaining: Any
    """Samples from the hop's start to the signal's end, or any number past the hop."""
    least_gain: Any
    """The denoiser's."""


ESTIMATE_SIZE = len(DelayEstimate._fields)
CONTROLS = (*DelayEstimate._fields, *Controls._fields[1:])
"""The same, as one row of floats."""


def least_gain(limit_db: float) -> float:
    return 10 ** (-limit_db / 20)
