"""A live canceller for each microphone, and the reference's fixed delay if it has one."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nkf_jax.files.samples import Block
from nkf_jax.runtime.controls import DelayEstimate, Meters
from nkf_jax.runtime.program import Program


class Microphones:
    """Each has its own tracker, since their delays can differ."""

    def __init__(self, program: Program, count: int, delay_ms: float | None, least: float) -> None:
        self._sizes, self._least_gain, self.received = program.sizes, least, 0
        delay = round((delay_ms or 0) * self._sizes.sample_rate / 1000)
        self._early = np.zeros((delay, self._sizes.ref_channels), np.float32)
        self.attach(program, [None] * count)

    def __getstate__(self) -> dict[str, Any]:
        """Compiled code is not stored, so `attach` must follow."""
        return vars(self) | {"lives": [live.state for live in self.lives]}

    def attach(self, program: Program, states: Sequence[Any]) -> None:
        self.lives = [
            program.live(program.clean, program.track, self._least_gain, x) for x in states
        ]

    def process(self, ref: Block, mic: Block, ending: bool = False) -> Block:
        """Gives as many samples as it takes, `latency` late."""
        self.received += len(mic)
        if len(self._early) and not ending:
            ref, early = np.split(np.concatenate([self._early, ref]), [len(ref)])
            # A view would keep the whole chunk alive.
            self._early = early.copy()
        outs = [live.process(ref, mic[:, n : n + 1], ending) for n, live in enumerate(self.lives)]
        return outs[0] if len(outs) == 1 else np.hstack(outs)

    def finish(self) -> Block:
        """A delayed reference ends with the microphone's last hop."""
        last, latency = self._early[: -self.received % self._sizes.hop], self._sizes.latency
        ref = np.pad(last, ((0, latency - len(last)), (0, 0)))
        return self.process(ref, np.zeros((latency, len(self.lives)), np.float32), ending=True)

    def readings(self) -> tuple[DelayEstimate, Meters]:
        """Of several microphones: the first that hears its echo, and the highest meters."""
        if len(self.lives) == 1:
            return self.lives[0].readings()
        estimates, meters = zip(*(live.readings() for live in self.lives), strict=True)
        best = max(estimates, key=lambda estimate: (estimate.is_heard, estimate.found))
        return best, Meters(*np.max(meters, axis=0).tolist())
