"""A live canceller for each microphone, and the reference's fixed delay if it has one."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nkf_jax.files.samples import Block
from nkf_jax.runtime.arguments import Denoising
from nkf_jax.runtime.controls import DelayEstimate, Meters, least_gain
from nkf_jax.runtime.program import Program
from nkf_jax.runtime.stereo_link import StereoLink, is_linked


class Microphones:
    """Each has its own tracker, since their delays can differ."""

    def __init__(
        self, program: Program, count: int, delay_ms: float | None, denoising: Denoising
    ) -> None:
        part, limit_db = denoising
        self._sizes, self._count, self.received = program.sizes, count, 0
        self._link = StereoLink(self._sizes.sample_rate, count) if is_linked(part, count) else None
        self._least_gains = [least_gain(limit_db)] * count + [1.0] * count * bool(self._link)
        delay = round((delay_ms or 0) * self._sizes.sample_rate / 1000)
        self._early = np.zeros((delay, self._sizes.ref_channels), np.float32)
        self.attach(program, [None] * len(self._least_gains))

    def __getstate__(self) -> dict[str, Any]:
        """Compiled code is not stored, so `attach` must follow."""
        return vars(self) | {"lives": [live.state for live in self.lives]}

    def attach(self, program: Program, states: Sequence[Any]) -> None:
        each = zip(self._least_gains, states, strict=True)
        self.lives = [program.live(program.clean, program.track, *own) for own in each]

    def process(self, ref: Block, mic: Block, ending: bool = False) -> Block:
        """Gives as many samples as it takes, `latency` late."""
        self.received += len(mic)
        if len(self._early) and not ending:
            ref, early = np.split(np.concatenate([self._early, ref]), [len(ref)])
            # A view would keep the whole chunk alive.
            self._early = early.copy()
        outs = [
            x.process(ref, mic[:, n % self._count, None], ending) for n, x in enumerate(self.lives)
        ]
        out = outs[0] if len(outs) == 1 else np.hstack(outs)
        return self._link(out) if self._link else out

    def finish(self) -> Block:
        """A delayed reference ends with the microphone's last hop."""
        last, latency = self._early[: -self.received % self._sizes.hop], self._sizes.latency
        ref = np.pad(last, ((0, latency - len(last)), (0, 0)))
        return self.process(ref, np.zeros((latency, self._count), np.float32), ending=True)

    def readings(self) -> tuple[DelayEstimate, Meters]:
        """Of several microphones: the first that hears its echo, and the highest meters."""
        if len(self.lives) == 1:
            return self.lives[0].readings()
        estimates, meters = zip(
            *(live.readings() for live in self.lives[: self._count]), strict=True
        )
        best = max(estimates, key=lambda estimate: (estimate.is_heard, estimate.found))
        return best, Meters(*np.max(meters, axis=0).tolist())
