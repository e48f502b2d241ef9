"""Alignment and a compiled model, joined. Files, arrays and live streams all run through it."""

import numpy as np
from jaxtyping import Float

from nkf_jax.backends.c.live import NativeLive
from nkf_jax.backends.choice import Program, make_program
from nkf_jax.backends.program import Request
from nkf_jax.canceller.alignment import Aligned, Alignment, FixedAlignment, LiveAlignment
from nkf_jax.canceller.offline.look_ahead import FileAlignment
from nkf_jax.files.samples import Block
from nkf_jax.files.tracks import with_channels
from nkf_jax.pipeline.controls import DelayEstimate, Meters
from nkf_jax.weights.find import ModelName, find_model


def prepare(
    model: ModelName,
    sample_rate: int,
    ref_channels: int,
    suppress: bool,
    backend: str,
    delay_ms: float | None,
    denoise: float = 0.0,
) -> Program:
    """No model takes more than two loudspeakers apart."""
    paths = 2 if ref_channels == 2 else 1
    request = Request(find_model(model), sample_rate, paths, suppress, denoise)
    return make_program(request, backend, delay_ms is None)


class Engine:
    """Output comes in whole hops, and starts at the microphone's first sample."""

    def __init__(
        self, program: Program, channels: int, delay_ms: float | None, look_ahead: bool
    ) -> None:
        self._sizes = sizes = program.clean.sizes
        self.alignment: Alignment
        if program.track is None:
            delay = round((delay_ms or 0) * sizes.sample_rate / 1000)
            self.alignment = FixedAlignment(sizes, channels, delay)
        else:
            kind = FileAlignment if look_ahead else LiveAlignment
            self.alignment = kind(program.track, channels)
        self._cleaners = [program.clean.start() for _ in range(channels)]
        self.received = self._cleaned = 0
        self.meters = np.zeros((channels, len(Meters._fields)), np.float32)

    def push(self, ref: Block, mic: Block) -> Block:
        """They are equally long. A reference that the model cannot take apart is mixed down."""
        self.received += len(mic)
        return self._clean(self.alignment.push(np.concatenate([self._rows(ref), mic.T])))

    def finish(self, later_ref: Block | None = None) -> Block:
        """The rest of the output. `later_ref` is what was played after the microphone's end."""
        rows = (
            np.zeros((self._sizes.ref_channels, 0), np.float32)
            if later_ref is None
            else self._rows(later_ref)
        )
        padding = self._sizes.lag + -(self.received + self._sizes.lag) % self._sizes.hop
        return self._clean(self.alignment.finish(rows, padding))

    def readings(self) -> tuple[DelayEstimate | None, Meters]:
        """Of several microphones, the highest meters. A fixed delay has no estimate."""
        return self.alignment.findings.latest, Meters(*self.meters.max(axis=0).tolist())

    def _rows(self, ref: Block) -> Float[np.ndarray, "channels samples"]:
        return with_channels(ref, self._sizes.ref_channels).T

    def _clean(self, parts: list[Aligned]) -> Block:
        nothing = np.zeros((0, len(self._cleaners)), np.float32)
        return np.concatenate([nothing, *(self._clean_part(x) for x in parts if len(x.controls))])

    def _clean_part(self, aligned: Aligned) -> Block:
        (signals, controls, unheard), hop, refs = aligned, self._sizes.hop, self._sizes.ref_channels
        out = np.empty((signals.shape[1], len(self._cleaners)), np.float32)
        start = self._cleaned - unheard
        self._cleaned = start + len(out)
        controls[:, -1] = np.arange(self.received - start, self.received - self._cleaned, -hop)
        for channel, clean in enumerate(self._cleaners):
            own = signals if len(self._cleaners) == 1 else signals[[*range(refs), refs + channel]]
            results = clean(own, controls)
            out[:, channel] = results[:, :hop].ravel()
            self.meters[channel] = results[-1, hop:]
        first = self._sizes.lag - start
        return out[max(first, 0) : first + self.received]


class Live:
    """Gives as many samples as it takes, `latency` late."""

    shortcut = None

    def __init__(self, engine: Engine, channels: int, latency: int) -> None:
        self._engine, self._ready = engine, np.zeros((latency, channels), np.float32)

    def process(self, ref: Block, mic: Block) -> Block:
        ready = np.concatenate([self._ready, self._engine.push(ref, mic)])
        # A view would keep the whole chunk alive.
        self._ready = ready[len(mic) :].copy()
        return ready[: len(mic)]

    def finish(self) -> Block:
        return np.concatenate([self._ready, self._engine.finish()])

    def readings(self) -> tuple[DelayEstimate | None, Meters]:
        return self._engine.readings()


def start_live(program: Program, channels: int, delay_ms: float | None) -> Live | NativeLive:
    clean, track, latency = program.clean, program.track, program.clean.sizes.latency
    if channels == 1 and track and track.library and clean.library:
        return NativeLive(program)
    return Live(Engine(program, channels, delay_ms, look_ahead=False), channels, latency)
