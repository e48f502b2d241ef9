"""Cuts the signals into hops, and gives each hop its estimate: a fixed one, or the tracker's.

Signals are rows: the reference's channels, and then the microphone's.
"""

import collections
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nkf_jax.backends.program import Compiled, Running, Sizes
from nkf_jax.dsp.signals import mixed_down
from nkf_jax.pipeline.controls import CONTROLS, DelayEstimate

Rows = Float[np.ndarray, "_rows _samples"]
Estimates = Float[np.ndarray, "_blocks fields"]

_FIELDS = len(DelayEstimate._fields)
_MOVED = DelayEstimate._fields.index("moved")


class Aligned(NamedTuple):
    signals: Rows
    controls: Float[np.ndarray, "hops controls"]
    """An estimate, its age in hops, and a last column for the engine."""
    unheard: int = 0
    """Samples at the start that are only a rehearsal."""


class Findings:
    """What there is to tell the user."""

    def __init__(self) -> None:
        self.delays_ms: collections.deque[float] = collections.deque(maxlen=8)
        self.drift = 0.0
        self.own_voice = False
        self.latest: DelayEstimate | None = None

    def note(self, estimates: Estimates, sample_rate: int, offset: int = 0) -> None:
        self.latest = DelayEstimate(*estimates[-1].tolist())
        self.drift = self.latest.rate
        self.own_voice |= self.latest.copy_gain > 0
        if estimates[:, _MOVED].any():
            each = DelayEstimate(*estimates.T)
            arrivals = each.arrival[each.moved * each.found > 0] + offset
            self.delays_ms.extend((1000 * arrivals / sample_rate).tolist())
        if self.own_voice and 0.0 in self.delays_ms:
            # Until a mix is known for what it is, it looks like an echo with no delay.
            self.delays_ms.remove(0.0)


def track(run: Running, sizes: Sizes, signals: Rows) -> Estimates:
    """An estimate for each whole block, on the mean of the microphone's channels."""
    blocks, refs = signals.shape[1] // sizes.block, sizes.ref_channels
    signals = signals[:, : blocks * sizes.block]
    if len(signals) > refs + 1:
        signals = np.vstack([signals[:refs], mixed_down(signals[refs:], sizes.block)])
    return run(signals, np.zeros((blocks, 0), np.float32))


class Alignment:
    """Its decisions depend on the samples alone, not on how they were cut into chunks."""

    def __init__(self, sizes: Sizes, channels: int) -> None:
        self.sizes, self.findings = sizes, Findings()
        self._waiting = np.zeros((sizes.ref_channels + channels, 0), np.float32)

    def push(self, signals: Rows) -> list[Aligned]:
        signals = np.concatenate([self._waiting, signals], axis=1)
        hops = signals.shape[1] // self.sizes.hop
        # A view would keep the whole chunk alive.
        self._waiting = signals[:, hops * self.sizes.hop :].copy()
        controls = np.zeros((hops, len(CONTROLS)), np.float32)
        return [Aligned(signals[:, : hops * self.sizes.hop], controls)] if hops else []

    def finish(self, later_ref: Rows, padding: int) -> list[Aligned]:
        """The rest, and `padding` samples of silence, which make it whole hops."""
        return self.push(np.zeros((len(self._waiting), padding), np.float32))


class FixedAlignment(Alignment):
    """A plain shift. A negative one holds the microphone back."""

    def __init__(self, sizes: Sizes, channels: int, delay: int) -> None:
        super().__init__(sizes, channels)
        self._ref = np.zeros((sizes.ref_channels, max(delay, 0)), np.float32)
        self._mic = np.zeros((channels, 0), np.float32)
        self._lead = self._to_skip = max(-delay, 0)

    def push(self, signals: Rows) -> list[Aligned]:
        return self._shift(*np.split(signals, [self.sizes.ref_channels]))

    def finish(self, later_ref: Rows, padding: int) -> list[Aligned]:
        # A delayed reference ends with the microphone's last hop.
        self._ref = self._ref[:, : padding - self.sizes.lag]
        ref = np.pad(later_ref[:, : self._lead], ((0, 0), (0, self._lead + padding)))
        return self._shift(ref, np.zeros((len(self._mic), padding), np.float32))

    def _shift(self, ref: Rows, mic: Rows) -> list[Aligned]:
        skipped = min(self._to_skip, ref.shape[1])
        self._to_skip -= skipped
        ref, mic = np.hstack([self._ref, ref[:, skipped:]]), np.hstack([self._mic, mic])
        count = min(ref.shape[1], mic.shape[1])
        self._ref, self._mic = ref[:, count:].copy(), mic[:, count:].copy()
        return super().push(np.vstack([ref[:, :count], mic[:, :count]]))


class LiveAlignment(Alignment):
    """An estimate holds from the hop that completes its block. `runtime/live.c` does the same."""

    def __init__(self, tracker: Compiled, channels: int) -> None:
        super().__init__(tracker.sizes, channels)
        self._run = tracker.start()
        self.findings.latest = DelayEstimate(*[0.0] * _FIELDS)
        self._untracked = self._waiting
        self._estimates = np.zeros((1, _FIELDS), np.float32)

    def push(self, signals: Rows) -> list[Aligned]:
        return [self._tracked(part) for part in super().push(signals)]

    def _tracked(self, aligned: Aligned) -> Aligned:
        signals, controls, _ = aligned
        hop, block = self.sizes.hop, self.sizes.block
        first = self._untracked.shape[1] // hop + 1
        untracked, estimates = np.concatenate([self._untracked, signals], axis=1), self._estimates
        if tracked := untracked.shape[1] // block * block:
            estimates = np.concatenate([estimates, track(self._run, self.sizes, untracked)])
            self.findings.note(estimates[1:], self.sizes.sample_rate)
        latest, controls[:, _FIELDS] = np.divmod(
            np.arange(first, first + len(controls)), block // hop
        )
        controls[:, :_FIELDS] = estimates[latest]
        self._untracked, self._estimates = untracked[:, tracked:].copy(), estimates[-1:].copy()
        return aligned
