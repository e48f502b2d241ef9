"""Cleans raw PCM from one pipe into another, as it arrives."""

import io
from collections.abc import Callable
from typing import BinaryIO

import numpy as np

from nkf_jax import arguments
from nkf_jax.commands.diagnosis import Likeness, describe_delay
from nkf_jax.commands.options import Channels, Options, choose_channels
from nkf_jax.dsp.audio_out import quantise
from nkf_jax.engine import Block, Engine
from nkf_jax.errors import InputError
from nkf_jax.models import compile_model

FORMATS = {"s16le": "<i2", "s32le": "<i4", "f32le": "<f4"}


def clean_pipe(
    source: io.BufferedReader,
    sink: BinaryIO,
    sample_rate: int,
    channels: int,
    sample_format: str,
    options: Options,
    say: Callable[[str], None],
) -> None:
    """Writes one sample for each one read, aligned with the microphone, at most a window late."""
    name, dtype = "standard input", np.dtype(FORMATS[sample_format])
    wants_ref = options.ref_channels or (() if options.mic_channels else (1,))
    chosen = Channels(
        choose_channels(name, channels, wants_ref, options.mic_channels),
        choose_channels(name, channels, options.mic_channels, wants_ref),
    )
    model = compile_model(options.model, sample_rate, options.suppress, 1)
    engine = Engine(model, len(chosen.mic), options.delay_ms, look_ahead=False)
    chosen.announce(say)

    def write(block: Block) -> None:
        bits = 8 * dtype.itemsize
        samples = block if dtype.kind == "f" else quantise(block, bits) >> (32 - bits)
        sink.write(samples.astype(dtype).tobytes())
        sink.flush()

    likeness, pending, frame_bytes = Likeness(), b"", channels * dtype.itemsize
    if source.peek(4)[:4] == b"RIFF":
        raise InputError(f"{name} is a WAV file: give raw PCM, or use nkf-jax cancel")
    while data := source.read1(1 << 16):
        pending += data
        whole = len(pending) // frame_bytes * frame_bytes
        block = arguments.to_samples(np.frombuffer(pending[:whole], dtype), name)
        block, pending = block.reshape(-1, channels), pending[whole:]
        write(engine.push(*likeness.observe(chosen.split(block))))
    write(engine.finish())
    if pending:
        raise InputError(f"{name} ended inside a frame: check --channels and --format")
    for line in describe_delay(engine.aligner, likeness):
        say(line)
