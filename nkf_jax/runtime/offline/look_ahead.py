"""Alignment for recordings: the live tracker scouts a chapter ahead of the model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nkf_jax.runtime.controls import MARGIN_SECONDS, DelayEstimate
from nkf_jax.runtime.findings import Findings
from nkf_jax.runtime.offline import offset as coarse
from nkf_jax.runtime.offline.aligned_hops import Aligned, Estimates, Rows
from nkf_jax.runtime.offline.backdate import back_dated, lead_in
from nkf_jax.runtime.program import Sizes, Unit

MAX_OFFSET_SECONDS = 31.0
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


def _cut(rows: Rows, start: int, length: int) -> Rows:
    """With silence beyond both ends, or a view if it needs none."""
    inside = rows[:, max(start, 0) : max(start + length, 0)]
    if inside.shape[1] == length:
        return inside
    out = np.zeros((len(rows), length), np.float32)
    out[:, max(-start, 0) :][:, : inside.shape[1]] = inside
    return out


def _heard(chapter: _Chapter) -> int:
    """Blocks with the echo at the tracked delay, in the chapter's second half."""
    return int(DelayEstimate(*chapter.estimates.T).heard[len(chapter.estimates) // 2 :].sum())


def track(tracker: Unit, signals: Rows, state: Any = None) -> Estimates:
    """An estimate for each whole block, from a fresh tracker unless it is given a state."""
    blocks = signals.shape[1] // tracker.sizes.block
    given = signals[:, : blocks * tracker.sizes.block], np.zeros((blocks, 0), np.float32)
    return tracker.run(tracker.start() if state is None else state, *given)


class FileAlignment:
    """It holds about a minute and a half of the signals."""

    def __init__(self, tracker: Unit, sizes: Sizes, findings: Findings) -> None:
        self._tracker, self.sizes, self.findings = tracker, sizes, findings
        self._scout, self._rate = tracker.start(), sizes.sample_rate
        self._reach = int(MAX_OFFSET_SECONDS * self._rate)
        self._length = _CHAPTER_BLOCKS * self.sizes.block
        self._pieces = [np.zeros((sizes.ref_channels + 1, 0), np.float32)]
        self._before = self._ahead = self._offset = 0
        """Of the samples in the pieces, those before the next chapter, and the others."""
        self._searched = 0
        """The widest reach at which a search has found the echo."""
        self._pending: _Chapter | None = None
        self._delay: float | None = None
        self._earlier_ref: Rows | None = None
        """What was played before the first chapter, until that has been released."""

    def push(self, signals: Rows) -> list[Aligned]:
        self._pieces.append(signals)
        self._ahead += signals.shape[1]
        done = []
        while self._ahead >= self._length + self._reach:
            done += self._advance(self._length)
        return done

    def finish(self, later_ref: Rows, padding: int) -> list[Aligned]:
        later_ref = later_ref[:, : self._reach]
        self._pieces.append(np.pad(later_ref, ((0, 1), (0, 0))))
        self._ahead += padding
        done = []
        while self._ahead:
            # A short last chapter would have too little to go on.
            done += self._advance(self._ahead if self._ahead < 1.5 * self._length else self._length)
        return done + self._release(None)

    def _held(self) -> Rows:
        """The pieces, joined. Fresh memory costs a few per cent of a short file's time."""
        first, *later = [piece for piece in self._pieces if piece.size] or self._pieces
        self._pieces = [np.hstack([first, *later]) if later else first]
        return self._pieces[0]

    def _advance(self, length: int) -> list[Aligned]:
        held = self._held()
        chapter = self._scouted(held, length + -length % self.sizes.block)
        each = DelayEstimate(*chapter.estimates.T)
        arrivals = each.arrival[each.moved * each.found > 0] + chapter.offset
        delays_ms = (1000 * arrivals / self._rate).tolist()
        self.findings.note(DelayEstimate(*chapter.estimates[-1]), delays_ms)
        released = self._release(chapter)
        if self._pending is None:
            longest = self.sizes.longest_delay
            self._earlier_ref = _cut(
                held[: self.sizes.ref_channels], -chapter.offset - longest, longest
            )
        self._pending = chapter._replace(signals=chapter.signals[:, :length])
        dropped = max(self._before + length - self._reach, 0)
        self._pieces, self._before = [held[:, dropped:]], self._before + length - dropped
        self._ahead -= length
        return released

    def _scouted(self, held: Rows, length: int) -> _Chapter:
        refs = self.sizes.ref_channels
        ref = held[:refs, : self._before + length + self._reach]
        mic = _cut(held[refs:], self._before, length)
        stretch = coarse.Stretch(
            coarse.mixed_down(ref, self.sizes.block), mic[0], self._before, self._rate
        )

        def at_offset(offset: int) -> Rows:
            return np.vstack([_cut(ref, self._before - offset, length), mic])

        def is_copy(lag: int) -> bool:
            """The tracker is shown the match just before the reference, where it settles that."""
            signals = at_offset(lag + round(_COPY_SHOWN_SECONDS * self._rate))
            gains = DelayEstimate(*track(self._tracker, signals).T).copy_gain
            return bool(np.mean(gains[len(gains) // 2 :] > 0) > 0.5)

        signals = at_offset(self._offset)
        chapter = _Chapter(signals, track(self._tracker, signals, self._scout), self._offset)
        if (offset := self._better_offset(stretch, chapter, is_copy)) is not None:
            scout, signals = self._tracker.start(), at_offset(offset)
            other = _Chapter(signals, track(self._tracker, signals, scout), offset)
            if DelayEstimate(*other.estimates[-1]).found:
                self._scout, self._offset, chapter = scout, offset, other
        return chapter

    def _better_offset(
        self, stretch: coarse.Stretch, chapter: _Chapter, is_copy: Callable[[int], bool]
    ) -> int | None:
        last, longest = DelayEstimate(*chapter.estimates[-1]), self.sizes.longest_delay
        earliest, latest = MARGIN_SECONDS * self._rate, longest - self.sizes.block
        heard, soon = _heard(chapter) >= _HEARD_BLOCKS, last.delay + last.rate * self._length
        drifts_out = heard and last.rate and not earliest <= soon <= latest
        # In a reference that is moved ahead, a copy of the microphone would become an echo.
        if drifts_out and (
            soon > latest or not (last.copy_gain > 0 or self._is_in_step(stretch, is_copy))
        ):
            return int(self._offset + last.arrival - _ROOM_TO_DRIFT_SECONDS * self._rate)
        # So plain an echo can only have its direct sound nearby.
        plain = heard and _heard(chapter) > _PLAIN_SHARE * len(chapter.estimates) / 2
        centre, reach = (self._offset, longest) if plain else (0, self._reach)
        if heard and self._searched >= reach:
            return None
        correlation = stretch.correlation(True, centre, reach)
        best = correlation.peak()
        within = correlation.peak(self._offset + earliest, self._offset + latest)
        self._searched = max(self._searched, reach * best.counts)
        if not best.counts or best.prominence < 1.3 * within.prominence:
            return None
        if self._has_other_copy(stretch, last, best) or self._is_in_step(stretch, is_copy, best):
            return None
        return 0 if earliest <= best.lag <= latest else int(best.lag - _LEAD_SECONDS * self._rate)

    def _has_other_copy(
        self, stretch: coarse.Stretch, last: DelayEstimate, best: coarse.Match
    ) -> bool:
        """In doubt the tracker assumes a copy, so the whole stretch must show it too. One that is
        the early match `best` gets a sharper test."""
        lag, reach = self._offset - float(last.copy_lag), _LEAD_SECONDS * self._rate
        is_early = self._offset - best.lag >= MARGIN_SECONDS * self._rate
        if not last.copy_gain > 0 or (is_early and abs(best.lag - lag) < reach):
            return False
        return (
            stretch.correlation(False, self._offset, self._rate)
            .peak(lag - reach, lag + reach)
            .counts
        )

    def _is_in_step(
        self, stretch: coarse.Stretch, is_copy: Callable[[int], bool], *matches: coarse.Match
    ) -> bool:
        """A copy of the microphone is no echo, and shows that the tracks are in step."""
        latest = self._offset - MARGIN_SECONDS * self._rate
        nearby = stretch.correlation(False, self._offset, self._rate).peak(latest=latest)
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
        aligned = Aligned(chapter.signals, np.c_[estimates[number], age].astype(np.float32))
        earlier_ref, self._earlier_ref = self._earlier_ref, None
        found = np.flatnonzero(DelayEstimate(*chapter.estimates.T).found)
        if earlier_ref is None or not len(found):
            return [aligned]
        return [lead_in(aligned, int(found[0]) * block, earlier_ref, self.sizes), aligned]
