"""Cleans a recording block by block: each microphone is aligned, and goes through the model."""

import numpy as np

from nkf_jax.files.samples import Block, with_channels
from nkf_jax.runtime.findings import Findings
from nkf_jax.runtime.offline.aligned_hops import Aligned, FixedAlignment, Rows
from nkf_jax.runtime.offline.look_ahead import FileAlignment
from nkf_jax.runtime.program import Program


class Engine:
    """Output comes in whole hops, and starts at the microphone's first sample."""

    def __init__(self, program: Program, count: int, delay_ms: float | None, least: float) -> None:
        self._unit, self._sizes, self._least_gain = program.clean, program.sizes, least
        self.findings = [Findings() for _ in range(count)]
        delay = round((delay_ms or 0) * self._sizes.sample_rate / 1000)
        self._alignments = [
            FileAlignment(program.track, self._sizes, found)
            if program.track
            else FixedAlignment(self._sizes, delay)
            for found in self.findings
        ]
        self._states = [program.clean.start() for _ in range(count)]
        self._received, self._cleaned = 0, [0] * count

    def push(self, ref: Block, mic: Block) -> Block:
        """They are equally long. A reference that the model cannot take apart is mixed down."""
        self._received += len(mic)
        rows, pairs = self._rows(ref), zip(self._alignments, mic.T, strict=True)
        return self._clean([each.push(np.vstack([rows, heard])) for each, heard in pairs])

    def finish(self, later_ref: Block) -> Block:
        """The rest of the output. `later_ref` is what was played after the microphone's end."""
        padding = self._sizes.lag + -(self._received + self._sizes.lag) % self._sizes.hop
        return self._clean([x.finish(self._rows(later_ref), padding) for x in self._alignments])

    def _rows(self, ref: Block) -> Rows:
        return with_channels(ref, self._sizes.ref_channels).T

    def _clean(self, channels: list[list[Aligned]]) -> Block:
        nothing = np.zeros(0, np.float32)
        outs = [[self._clean_part(n, x) for x in parts] for n, parts in enumerate(channels)]
        return np.stack([np.concatenate([nothing, *parts]) for parts in outs], axis=1)

    def _clean_part(self, channel: int, aligned: Aligned) -> np.ndarray:
        hop, start = self._sizes.hop, self._cleaned[channel] - aligned.unheard
        self._cleaned[channel] = end = start + aligned.signals.shape[1]
        remaining = self._received - np.arange(start, end, hop)
        controls = np.c_[aligned.controls, remaining, np.full(len(remaining), self._least_gain)]
        out = self._unit.run(self._states[channel], aligned.signals, controls)[:, :hop].ravel()
        first = self._sizes.lag - start
        return out[max(first, 0) : first + self._received]
