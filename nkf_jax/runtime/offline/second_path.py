"""Finds a second loudspeaker that plays the same sound, further off in time than the taps reach.

Its reference then becomes a channel of its own.
"""

import numpy as np

from nkf_jax.runtime.controls import ESTIMATE_SIZE, DelayEstimate
from nkf_jax.runtime.offline.aligned_hops import Aligned
from nkf_jax.runtime.offline.offset import Stretch
from nkf_jax.runtime.offline.reference import Reference

_NEAREST_SECONDS, _FURTHEST_SECONDS = 0.09, 0.5
_SAME_SECONDS = 0.02
_MATTERS = 0.12
"""Of the first one's peak."""
_OVER_TWIN = 1.5
"""A sound that repeats itself has such a peak too, and its twin on the other side."""


def find_gap(reference: Reference, chapter: Aligned, start: int, rate: int) -> int | None:
    """The samples by which it follows the loudspeaker that is tracked at the chapter's end."""
    last, lags = DelayEstimate(*chapter.controls[-1, :ESTIMATE_SIZE].tolist()), []
    arrival, near, far, same = (
        round(x)
        for x in (
            last.arrival,
            *np.multiply(rate, (_NEAREST_SECONDS, _FURTHEST_SECONDS, _SAME_SECONDS)),
        )
    )
    # Both halves must show both, or it is one echo whose delay has changed.
    for mic in np.array_split(chapter.signals[-1], 2) if last.is_heard else ():
        ref = reference.rows(start - chapter.offset - arrival - far, len(mic) + 2 * far)[0]
        correlation, start = (
            Stretch(ref, mic, far, rate).correlation(False, 0, far),
            start + len(mic),
        )
        own = correlation.peak(-same, same)
        # What comes before its reference is no echo, and may be the user's own voice.
        sides = correlation.peak(-min(far, arrival), -near), correlation.peak(near, far)
        other = max(sides, key=lambda match: match.prominence)
        twin = correlation.peak(-other.lag - same, -other.lag + same)
        least = max(_MATTERS * own.prominence, _OVER_TWIN * twin.prominence)
        if not (own.counts and other.counts and other.prominence > least):
            return None
        lags.append(other.lag)
    return min(lags) if lags and np.ptp(lags) < same else None


def with_second(reference: Reference, chapter: Aligned, start: int, gap: int) -> Aligned:
    """Wherever the tracker has followed the second loudspeaker, the new channel is the first."""
    delays, length = (
        DelayEstimate(*chapter.controls.T[:ESTIMATE_SIZE]).delay,
        chapter.signals.shape[1],
    )
    is_swapped = np.repeat((delays - delays[-1]) / gap > 0.5, length // len(delays))
    other, first = (reference.rows(start - chapter.offset - x, length) for x in (gap, -gap))
    channel = np.where(is_swapped, first, other)
    return chapter._replace(signals=np.vstack([chapter.signals[0], channel, chapter.signals[1]]))
