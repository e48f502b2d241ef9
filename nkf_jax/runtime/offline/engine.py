"""Cleans a recording block by block: each microphone is aligned, and goes through the model."""

import itertools
from collections.abc import Callable

import numpy as np

from nkf_jax.files.samples import Block, Signal
from nkf_jax.runtime.controls import ESTIMATE_SIZE, DelayEstimate, Meters, least_gain
from nkf_jax.runtime.findings import Findings
from nkf_jax.runtime.offline import second_path
from nkf_jax.runtime.offline.aligned_hops import Aligned, FixedAlignment
from nkf_jax.runtime.offline.look_ahead import FileAlignment
from nkf_jax.runtime.offline.reference import Reference
from nkf_jax.runtime.program import Order, prepare
from nkf_jax.runtime.stereo_link import StereoLink, is_linked

_NOTES_A_SECOND = 4
_REHEARSED_SECONDS = 3
_CHAPTERS_BETWEEN_LOOKS = 4
"""For a second loudspeaker, while there is none."""


class _Microphone:
    def __init__(
        self, order: Order, reference: Reference, delay_ms: float | None, limit_db: float
    ) -> None:
        program, self.findings = prepare(order), Findings(order.sample_rate)
        self._order, self._reference, self._least_gain = order, reference, least_gain(limit_db)
        self._unit, self._state, self._sizes = program.clean, program.clean.start(), program.sizes
        delay = round((delay_ms or 0) * order.sample_rate / 1000)
        self._alignment = (
            FileAlignment(reference, program.track, self._sizes, self.findings)
            if program.track
            else FixedAlignment(reference, self._sizes, delay)
        )
        self._may_add_path = bool(program.track and reference.channels < self._sizes.most_channels)
        self._received = self._cleaned = self._chapters = self._gap = 0
        self._before: Aligned | None = None
        self.ready = np.zeros(0, np.float32)

    def push(self, mic: Signal, is_last: bool) -> None:
        self._received += len(mic)
        if is_last:
            lag, hop = self._sizes.lag, self._sizes.hop
            mic = np.pad(mic, (0, lag + -(self._received + lag) % hop))
        for part in self._alignment.push(mic, is_last):
            if not part.is_rehearsal:
                self._clean(self._with_every_path(part))
            else:
                self._run(part, -part.signals.shape[1])
            self._before = part

    def _with_every_path(self, part: Aligned) -> Aligned:
        looks = self._gap or self._chapters % _CHAPTERS_BETWEEN_LOOKS == 0
        self._chapters += 1
        if not (self._may_add_path and looks):
            return part
        gap = second_path.find_gap(self._reference, part, self._cleaned, self._order.sample_rate)
        self._gap, is_new = gap or self._gap, gap and not self._gap
        if not self._gap:
            return part
        part = second_path.with_second(self._reference, part, self._cleaned, self._gap)
        if is_new:
            self._unit = prepare(self._order._replace(ref_channels=2, tracks=False)).clean
            self._state, hop = self._unit.start(), self._sizes.hop
            # It learns both paths from the opening, and then hears again what came before.
            hops = _REHEARSED_SECONDS * self._order.sample_rate // hop
            opening = part._replace(
                signals=part.signals[:, : hops * hop], controls=part.controls[:hops]
            )
            self._run(opening, -hops * hop)
            if before := self._before:
                start = self._cleaned - before.signals.shape[1]
                silent = before._replace(signals=np.insert(before.signals, 1, 0, axis=0))
                heard = (
                    silent
                    if before.is_rehearsal
                    else second_path.with_second(self._reference, before, start, self._gap)
                )
                self._run(heard, start)
        return part

    def _run(self, part: Aligned, start: int) -> np.ndarray:
        remaining = self._received - start - self._sizes.hop * np.arange(len(part.controls))
        controls = np.c_[part.controls, remaining, np.full(len(remaining), self._least_gain)]
        return self._unit.run(self._state, part.signals, controls)

    def _clean(self, part: Aligned) -> None:
        start, hop, rate = self._cleaned, self._sizes.hop, self._order.sample_rate
        results, first = self._run(part, start), self._sizes.lag - start
        out = results[:, :hop].ravel()[max(first, 0) : first + self._received]
        self.ready, self._cleaned = np.concatenate([self.ready, out]), start + part.signals.shape[1]
        for number in range(len(results))[:: -max(rate // hop // _NOTES_A_SECOND, 1)][::-1]:
            end = min(start + (number + 1) * hop, self._received)
            latest = DelayEstimate(*part.controls[number, :ESTIMATE_SIZE].tolist())
            has_ref = 0 <= end - part.offset <= self._reference.length + latest.delay + hop
            removed = float(Meters(*results[number, hop:]).echo_removed_db)
            self.findings.note(end / rate, latest, removed, part.offset, has_ref)


class Engine:
    """Output starts at the microphone's first sample, and comes when it is ready."""

    def __init__(
        self,
        order: Order,
        read_ref: Callable[[int, int], Block],
        ref_length: int,
        microphones: int,
        delay_ms: float | None,
        limit_db: float,
    ) -> None:
        """A reference of more channels than the model takes apart is mixed down."""
        order = order._replace(ref_channels=2 if order.ref_channels == 2 else 1)
        self.ref_channels = prepare(order).sizes.ref_channels
        reference = Reference(read_ref, ref_length, self.ref_channels, order.sample_rate)
        self._each = [_Microphone(order, reference, delay_ms, limit_db) for _ in range(microphones)]
        self.findings = [microphone.findings for microphone in self._each]
        self._link = None
        if is_linked(order.denoiser, microphones):
            self._link = StereoLink(order.sample_rate, microphones)
            self._each += [_Microphone(order, reference, delay_ms, 0.0) for _ in range(microphones)]

    def push(self, mic: Block) -> Block:
        return self._push(mic, False)

    def finish(self) -> Block:
        return self._push(np.zeros((0, len(self.findings)), np.float32), True)

    def _push(self, mic: Block, is_last: bool) -> Block:
        for microphone, heard in zip(self._each, itertools.cycle(mic.T)):
            microphone.push(heard, is_last)
        count = min(len(microphone.ready) for microphone in self._each)
        out = np.stack([microphone.ready[:count] for microphone in self._each], axis=1)
        for microphone in self._each:
            microphone.ready = microphone.ready[count:]
        return self._link(out) if self._link else out
