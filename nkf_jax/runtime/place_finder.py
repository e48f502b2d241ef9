"""Finds the queue's place again, when the echo is of sound that the tracker cannot reach.

That happens when microphone audio is lost, and when a player stalls or skips. The queue has the
samples, so the last moments of the microphone are sought among them.
"""

import collections

import numpy as np

from nkf_jax.files.samples import Block
from nkf_jax.runtime.controls import MARGIN_SECONDS, DelayEstimate
from nkf_jax.runtime.offline.offset import Stretch
from nkf_jax.runtime.playback import KEPT_SECONDS, Playback

_HEARD_SECONDS = 0.6
_SOONEST_SECONDS, _SELDOM_SECONDS = 0.3, 3.0
"""Between searches. A headset has no echo to find, so they become ever rarer."""
_QUICK_TRIES = 8
_NEAR_SECONDS, _FAR_SECONDS = 3.5, KEPT_SECONDS - 2
"""Every fourth search reaches far."""
_USUAL_DELAY_SECONDS = 0.1
_PROMINENT, _AS_GOOD = 10.0, 0.7


class PlaceFinder:
    def __init__(self, sample_rate: int, longest_delay: int) -> None:
        self._rate, self._longest = sample_rate, longest_delay
        self._heard: collections.deque[Block] = collections.deque()
        self._samples = self._waited = self._tries = 0
        self._unheard = 0.0

    def is_due(self, mic: Block) -> bool:
        """Takes each chunk of the microphone, after the queue has been advanced for it."""
        self._heard.append(mic[-self._rate :, :1].copy())
        self._samples += len(self._heard[-1])
        while self._samples - len(self._heard[0]) >= _HEARD_SECONDS * self._rate:
            self._samples -= len(self._heard.popleft())
        self._waited += len(mic)
        pause = min(_SOONEST_SECONDS * 1.5 ** max(self._tries - _QUICK_TRIES, 0), _SELDOM_SECONDS)
        return self._waited >= pause * self._rate

    def search(self, playback: Playback, estimate: DelayEstimate) -> None:
        self._waited, before, self._unheard = 0, self._unheard, estimate.unheard_seconds
        if estimate.unheard_seconds < before or estimate.unheard_seconds < _SOONEST_SECONDS:
            self._tries = 0
            return
        if playback.paused or playback.idle > _FAR_SECONDS * self._rate:
            return
        self._tries += 1 if self._tries < 40 else -3
        # A player that stalled is as far behind as its echo has been away.
        stalled = estimate.unheard_seconds * estimate.found
        near = max(_NEAR_SECONDS, (stalled + _HEARD_SECONDS) * (stalled < _FAR_SECONDS))
        reach = round((near if self._tries % 4 else _FAR_SECONDS) * self._rate)
        mic = np.concatenate(self._heard)[-round(_HEARD_SECONDS * self._rate) :, 0]
        played, present = playback.around(reach + len(mic), reach)
        # The lags are counted as if the queue had gone on through any silence that it made up.
        start = present + playback.idle - len(mic)
        ref = np.pad(played.mean(axis=1), (max(-start, 0), 0))
        correlation = Stretch(ref, mic, max(start, 0), self._rate).correlation(
            False, 0, reach + playback.idle
        )
        best, in_reach = (
            correlation.peak(),
            correlation.peak(MARGIN_SECONDS * self._rate, self._longest),
        )
        if best.prominence < _PROMINENT or in_reach.prominence > _AS_GOOD * best.prominence:
            return
        wanted = estimate.arrival if estimate.found else _USUAL_DELAY_SECONDS * self._rate
        playback.seek(round(playback.idle + wanted - best.lag))
        self._tries, self._waited = 0, -round(_HEARD_SECONDS * self._rate)
