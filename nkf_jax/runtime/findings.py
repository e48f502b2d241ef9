"""What there is to tell the user of one microphone."""

import dataclasses
from collections import Counter

import numpy as np

from nkf_jax.runtime.controls import DelayEstimate

CANCELLED, LOST, NO_REFERENCE = "cancelled", "echo lost", "no reference"
NOTABLE_MS = 10
_HEARD_SECONDS, _LOST_SECONDS = 0.5, 5.0
"""Of sound in the reference, since the echo was last heard."""
_BRIEF_SECONDS = 4.0
"""A delay that is given up so soon for the one before was a mistake."""
_ALONE = 0.1
"""The share of the time in which the far end is taken to talk alone."""


@dataclasses.dataclass
class Span:
    state: str
    start: float
    end: float
    delay_ms: float | None = None
    """At its start."""
    last_ms: tuple[float, ...] = ()
    """At its end: the echo's delay, and the reference's."""
    removed: Counter[int] = dataclasses.field(default_factory=Counter)
    """How often the microphone was lowered by each number of decibels."""

    def goes_on_at(self, delays_ms: tuple[float, ...]) -> bool:
        """Either can move by itself, and only a jump of the echo moves both."""
        return any(abs(a - b) < NOTABLE_MS for a, b in zip(self.last_ms, delays_ms, strict=False))


def removed_db(spans: list[Span]) -> int | None:
    counts = sum((span.removed for span in spans), Counter[int]())
    weights = [*counts.values()]
    return (
        int(np.quantile([*counts], 1 - _ALONE, method="inverted_cdf", weights=weights))
        if counts
        else None
    )


class Findings:
    def __init__(self, sample_rate: int) -> None:
        self.spans = [Span(CANCELLED, 0.0, 0.0)]
        self.drift, self.own_voice = 0.0, False
        self._heard_at, self._sample_ms = 0.0, 1000 / sample_rate

    @property
    def delays_ms(self) -> list[float]:
        """The last eight. One that only drifts counts once."""
        delays = [span.delay_ms for span in self.spans if span.delay_ms is not None]
        # Until a mix is known for what it is, it looks like an echo with no delay.
        return [delay for delay in delays if delay or not self.own_voice][-8:]

    def note(
        self,
        seconds: float,
        latest: DelayEstimate,
        removed: float,
        offset: int = 0,
        has_ref: bool = True,
    ) -> None:
        """A few times a second. The estimate's delays count from `offset`."""
        self.drift = float(latest.rate)
        self.own_voice |= bool(latest.copy_gain > 0)
        span, is_heard = self.spans[-1], latest.found and latest.unheard_seconds < _HEARD_SECONDS
        now_ms = tuple(self._sample_ms * (offset + x) for x in (latest.arrival, latest.delay))
        if not has_ref:
            self._enter(NO_REFERENCE, span.end)
        elif latest.unheard_seconds > _LOST_SECONDS:
            self._enter(LOST, self._heard_at if span.state == CANCELLED else span.end)
        elif is_heard or span.state == NO_REFERENCE:
            has_jumped = is_heard and span.delay_ms is not None and not span.goes_on_at(now_ms)
            is_brief = span.end - span.start < _BRIEF_SECONDS and len(self.spans) > 1
            if has_jumped and is_brief and self.spans[-2].goes_on_at(now_ms):
                self.spans.pop()
            else:
                self._enter(CANCELLED, span.end, anew=bool(has_jumped))
            self._heard_at = seconds
        if is_heard and has_ref:
            span = self.spans[-1]
            if span.delay_ms is None:
                span.delay_ms = now_ms[0]
            span.last_ms = now_ms
            span.removed[round(removed)] += 1
        self.spans[-1].end = seconds

    def _enter(self, state: str, seconds: float, anew: bool = False) -> None:
        last = self.spans[-1]
        if anew or state != last.state:
            last.end = max(seconds, last.start)
            self.spans[-1:] = [last] * (last.end > last.start) + [Span(state, last.end, last.end)]
