"""Alignment for recordings: the live tracker scouts a chapter ahead of the model."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nkf_jax.files.samples import Signal, fit_length
from nkf_jax.runtime.controls import MARGIN_SECONDS, DelayEstimate
from nkf_jax.runtime.findings import Findings
from nkf_jax.runtime.offline import offset as coarse
from nkf_jax.runtime.offline.aligned_hops import Aligned, Estimates
from nkf_jax.runtime.offline.backdate import back_dated, lead_in
from nkf_jax.runtime.offline.reference import Reference, Rows
from nkf_jax.runtime.program import Sizes, Unit

_NEARBY_SECONDS = 31.0
"""Either way from the present offset. Beyond that, only a few likely places are tried."""
_GONE_SECONDS = 1.0
_CHAPTER_BLOCKS = 400
"""About 13 s."""
_LEAD_SECONDS = 0.025
"""A new offset leaves this much of the delay to the tracker, for the direct sound."""
_ROOM_TO_DRIFT_SECONDS = 0.3
_COPY_SHOWN_SECONDS = 0.001
_HEARD_BLOCKS = 8
_PLAIN_SHARE = 0.3
"""Of the blocks."""


class _Chapter(NamedTuple):
    signals: Rows
    estimates: Estimates
    offset: int
    """Samples by which the reference in `signals` has been delayed."""


def _heard(chapter: _Chapter) -> int:
    """Blocks with the echo at the tracked delay, in the chapter's second half."""
    return int(DelayEstimate(*chapter.estimates.T).heard[len(chapter.estimates) // 2 :].sum())


def track(tracker: Unit, signals: Rows, state: Any = None) -> Estimates:
    """An estimate for each whole block, from a fresh tracker unless it is given a state."""
    blocks = signals.shape[1] // tracker.sizes.block
    given = signals[:, : blocks * tracker.sizes.block], np.zeros((blocks, 0), np.float32)
    return tracker.run(tracker.start() if state is None else state, *given)


class FileAlignment:
    """It holds about half a minute of the microphone."""

    def __init__(
        self, reference: Reference, tracker: Unit, sizes: Sizes, findings: Findings
    ) -> None:
        self._reference, self._tracker, self.sizes, self.findings = (
            reference,
            tracker,
            sizes,
            findings,
        )
        self._scout, self._rate = tracker.start(), sizes.sample_rate
        self._reach = int(_NEARBY_SECONDS * self._rate)
        self._length = _CHAPTER_BLOCKS * self.sizes.block
        self._pieces: list[Signal] = []
        """The microphone from `_start` on."""
        self._start = self._offset = 0
        self._searched = 0
        """The widest reach at which a search has found the echo."""
        self._pending: _Chapter | None = None
        self._delay: float | None = None
        self._is_first = True

    def push(self, mic: Signal, is_last: bool = False) -> list[Aligned]:
        """The last samples are the silence that brings out the end, in whole hops."""
        self._pieces.append(mic)
        done = []
        while (ahead := sum(map(len, self._pieces))) >= (1 if is_last else 2 * self._length):
            # A short last chapter would have too little to go on.
            done += self._advance(ahead if ahead < 1.5 * self._length else self._length)
        return done + (self._release(None) if is_last else [])

    def _advance(self, length: int) -> list[Aligned]:
        mic, block = (
            np.concatenate(self._pieces) if self._pieces[1:] else self._pieces[0],
            self.sizes.block,
        )
        own = fit_length(mic[:length], length + -length % block)
        chapter = self._tracked(self._start, own, self._offset, self._scout)
        each = DelayEstimate(*chapter.estimates.T)
        cut = (int(np.flatnonzero(each.heard).max(initial=-1)) + _HEARD_BLOCKS) * block
        following = None
        if (
            each.heard.sum() >= _HEARD_BLOCKS
            and each.unheard_seconds[-1] > _GONE_SECONDS
            and cut < length
        ):
            # A recorder may have paused. If the echo goes on elsewhere, the chapter ends there.
            later = self._tracked(self._start + cut, mic[cut:][: self._length], self._offset)
            following = self._moved(self._start + cut, later)
        if following:
            chapter, length = chapter._replace(estimates=chapter.estimates[: cut // block]), cut
            self._scout, self._offset = self._tracker.start(), following[0].offset
        elif moved := self._moved(self._start, chapter):
            (chapter, self._scout), self._offset = moved, moved[0].offset
        released = self._release(chapter)
        self._pending = chapter._replace(signals=chapter.signals[:, :length])
        self._pieces, self._start = [mic[length:]], self._start + length
        return released

    def _tracked(self, start: int, mic: Signal, offset: int, scout: Any = None) -> _Chapter:
        signals = np.vstack([self._reference.rows(start - offset, len(mic)), mic])
        return _Chapter(signals, track(self._tracker, signals, scout), offset)

    def _stretch(self, start: int, mic: Signal, offset: int, reach: int) -> coarse.Stretch:
        """Its lags count from `offset`."""
        first = max(start - offset - reach, min(start - offset, 0))
        last = min(start - offset + len(mic) + reach, max(self._reference.length, first + 1))
        ref = coarse.mixed_down(self._reference.rows(first, last - first), self.sizes.block)
        return coarse.Stretch(ref, mic, start - offset - first, self._rate)

    def _moved(self, start: int, chapter: _Chapter) -> tuple[_Chapter, Any] | None:
        """At a better offset, with its tracker's state, if the echo is found at one."""
        mic = chapter.signals[-1]
        if not len(chapter.estimates):
            return None

        def is_copy(lag: int) -> bool:
            """The tracker is shown the match just before the reference, where it settles that."""
            shown = chapter.offset + lag + round(_COPY_SHOWN_SECONDS * self._rate)
            gains = DelayEstimate(*self._tracked(start, mic, shown).estimates.T).copy_gain
            return bool(np.mean(gains[len(gains) // 2 :] > 0) > 0.5)

        stretch = functools.cache(lambda: self._stretch(start, mic, chapter.offset, self._reach))
        nearby = functools.partial(self._better_offset, stretch, chapter, is_copy)
        for propose in (nearby, functools.partial(self._far_offset, start, chapter)):
            if (change := propose()) is not None:
                scout = self._tracker.start()
                other = self._tracked(start, mic, chapter.offset + change, scout)
                if DelayEstimate(*other.estimates[-1]).found:
                    return other, scout
        return None

    def _far_offset(self, start: int, chapter: _Chapter) -> int | None:
        here, mic = start - chapter.offset, chapter.signals[-1]
        is_all_nearby = here <= self._reach and self._reference.length <= here + self._reach
        if _heard(chapter) >= _HEARD_BLOCKS or is_all_nearby:
            return None
        for place in self._reference.likely_starts(mic):
            if abs(here - place) > self._reach:
                near = self._stretch(start, mic, start - place, self._rate)
                if (best := near.correlation(True, 0, self._rate).peak()).counts:
                    return here - place + int(best.lag - _LEAD_SECONDS * self._rate)
        return None

    def _better_offset(
        self,
        stretch: Callable[[], coarse.Stretch],
        chapter: _Chapter,
        is_copy: Callable[[int], bool],
    ) -> int | None:
        """The change of the chapter's."""
        last, longest = DelayEstimate(*chapter.estimates[-1]), self.sizes.longest_delay
        earliest, latest = MARGIN_SECONDS * self._rate, longest - self.sizes.block
        heard, soon = _heard(chapter) >= _HEARD_BLOCKS, last.delay + last.rate * self._length
        drifts_out = heard and last.rate and not earliest <= soon <= latest
        # In a reference that is moved ahead, a copy of the microphone would become an echo.
        if drifts_out and (
            soon > latest or not (last.copy_gain > 0 or self._is_in_step(stretch(), is_copy))
        ):
            return int(last.arrival - _ROOM_TO_DRIFT_SECONDS * self._rate)
        # So plain an echo can only have its direct sound nearby.
        plain = heard and _heard(chapter) > _PLAIN_SHARE * len(chapter.estimates) / 2
        reach = longest if plain else self._reach
        if heard and self._searched >= reach:
            return None
        correlation = stretch().correlation(True, 0, reach)
        best, within = correlation.peak(), correlation.peak(earliest, latest)
        self._searched = max(self._searched, reach * best.counts)
        if not best.counts or best.prominence < 1.3 * within.prominence:
            return None
        if self._has_other_copy(stretch(), last, best) or self._is_in_step(
            stretch(), is_copy, best
        ):
            return None
        needs_none = earliest <= chapter.offset + best.lag <= latest
        return -chapter.offset if needs_none else int(best.lag - _LEAD_SECONDS * self._rate)

    def _has_other_copy(
        self, stretch: coarse.Stretch, last: DelayEstimate, best: coarse.Match
    ) -> bool:
        """In doubt the tracker assumes a copy, so the whole stretch must show it too. One that is
        the early match `best` gets a sharper test."""
        lag, reach = -float(last.copy_lag), _LEAD_SECONDS * self._rate
        is_early = -best.lag >= MARGIN_SECONDS * self._rate
        if not last.copy_gain > 0 or (is_early and abs(best.lag - lag) < reach):
            return False
        return stretch.correlation(False, 0, self._rate).peak(lag - reach, lag + reach).counts

    def _is_in_step(
        self, stretch: coarse.Stretch, is_copy: Callable[[int], bool], *matches: coarse.Match
    ) -> bool:
        """A copy of the microphone is no echo, and shows that the tracks are in step."""
        latest = -MARGIN_SECONDS * self._rate
        nearby = stretch.correlation(False, 0, self._rate).peak(latest=latest)
        early = [x for x in (nearby, *matches) if x.counts and x.lag <= latest]
        found = any(is_copy(lag) for lag in dict.fromkeys(x.lag for x in early))
        self.findings.own_voice |= found
        return found

    def _release(self, following: _Chapter | None) -> list[Aligned]:
        """The pending chapter, with what the following one has taught."""
        if (chapter := self._pending) is None:
            return []
        hop, block = self.sizes.hop, self.sizes.block
        continues = following is not None and following.offset == chapter.offset
        known = np.vstack(
            [chapter.estimates, *([following.estimates] if following and continues else [])]
        )
        estimates = back_dated(known, block, self._delay)[: len(chapter.estimates)]
        proven = continues and DelayEstimate(*known[-1]).found
        self._delay = float(DelayEstimate(*estimates[-1]).delay) if proven else None
        number, age = np.divmod(np.arange(chapter.signals.shape[1] // hop), block // hop)
        controls = np.c_[estimates[number], age].astype(np.float32)
        aligned, longest = (
            Aligned(chapter.signals, controls, chapter.offset),
            self.sizes.longest_delay,
        )
        found = np.flatnonzero(DelayEstimate(*chapter.estimates.T).found)
        is_first, self._is_first = self._is_first, False
        if not (is_first and len(found)):
            return [aligned]
        earlier_ref = self._reference.rows(-chapter.offset - longest, longest)
        return [lead_in(aligned, int(found[0]) * block, earlier_ref, self.sizes), aligned]
