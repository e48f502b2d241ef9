"""What a stream says of itself."""

from collections.abc import Sequence
from typing import NamedTuple

from nkf_jax.runtime.controls import DelayEstimate, Meters

_REMOVED_AT_A_FIXED_DELAY_DB = 3.0


class Status(NamedTuple):
    echo_found: bool
    """Whether the reference is heard in the microphone, or was when it last played."""
    delay_ms: float
    """By which the echo lags the reference, as last found. 0 until then."""
    drift_ppm: float
    """By which that delay grows, from the two clocks."""
    echo_removed_db: float
    """The microphone over the output in the last half second. Near 0 while only the user talks."""
    voice_probability: float
    """From 0 to 1: whether the near end is talking."""
    queued_seconds: float
    """Of what `play` was given and `capture` has not yet used."""


def describe(
    estimate: DelayEstimate | float, meters: Sequence[float], sample_rate: int, queued: float = 0.0
) -> Status:
    """In place of an estimate, a fixed delay in milliseconds. `export.c` does the same."""
    removed, voice = Meters(*meters)
    if not isinstance(estimate, DelayEstimate):
        return Status(removed > _REMOVED_AT_A_FIXED_DELAY_DB, estimate, 0.0, removed, voice, queued)
    delay_ms = estimate.found * estimate.arrival * 1000 / sample_rate
    return Status(estimate.is_heard, delay_ms, estimate.rate * 1e6, removed, voice, queued)
