"""Alignment and a compiled model, joined. Files, arrays and live streams all run through it."""

from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Float

from nkf_jax.dsp.alignment import Aligner
from nkf_jax.models import Compiled

OFFLINE_HOPS = 32
"""Hops per call for recordings: enough to hide the call's cost, and still within the cache."""

Block = Float[np.ndarray, "_samples _channels"]


class Engine:
    """Output comes in whole calls of the model, and starts at the microphone's first sample."""

    def __init__(
        self, model: Compiled, channels: int, delay_ms: float | None, look_ahead: bool
    ) -> None:
        layout = model.layout
        self.aligner = Aligner(layout.sample_rate, layout.hop, channels, delay_ms, look_ahead)
        self._step, self._size = model.step, model.size
        self._states = [model.init() for _ in range(channels)]
        self._waiting = np.zeros((1 + channels, 0), np.float32)
        self._lag = self._to_drop = layout.window - layout.hop
        self._unprocessed = 0

    def push(self, ref: Float[np.ndarray, " samples"], mic: Block) -> Block:
        self._unprocessed += len(mic)
        return self._run(self.aligner.push(ref, mic.T))

    def finish(self) -> Block:
        """The rest of the output. The engine cannot be used afterwards."""
        rest = self.aligner.finish()
        padding = self._lag + -(self._waiting.shape[1] + rest.shape[1] + self._lag) % self._size
        return self._run(np.pad(rest, ((0, 0), (0, padding))))

    def run(self, blocks: Iterable[tuple[Float[np.ndarray, " samples"], Block]]) -> Iterator[Block]:
        for ref, mic in blocks:
            yield self.push(ref, mic)
        yield self.finish()

    def _run(self, aligned: Float[np.ndarray, "rows samples"]) -> Block:
        if self._waiting.size:
            aligned = np.concatenate([self._waiting, aligned], axis=1)
        ready = aligned.shape[1] // self._size * self._size
        out = np.empty((ready, len(self._states)), np.float32)
        for channel, state in enumerate(self._states):
            for start in range(0, ready, self._size):
                end = start + self._size
                # Row 0 and this channel's row.
                signals = aligned[: 2 + channel : 1 + channel, start:end]
                state, result = self._step(state, signals, self._unprocessed - start)
                out[start:end, channel] = result
            self._states[channel] = state
        self._waiting = aligned[:, ready:]
        owed = self._unprocessed + self._lag - self._to_drop
        self._unprocessed -= ready
        dropped = min(self._to_drop, ready)
        self._to_drop -= dropped
        return out[dropped : dropped + owed]
