"""Cleans raw PCM from one pipe into another, as it arrives."""

import io
from collections.abc import Callable
from typing import BinaryIO

import numpy as np

from nkf_jax.cli.diagnosis import Likeness, announce_mix_down, describe_change, describe_delay
from nkf_jax.cli.options import Options, choose_channels
from nkf_jax.errors import InputError
from nkf_jax.files.samples import Block, quantise, with_channels
from nkf_jax.runtime import arguments
from nkf_jax.runtime.findings import Findings
from nkf_jax.runtime.loudspeakers import Routing
from nkf_jax.runtime.microphones import Microphones
from nkf_jax.runtime.program import prepare
from nkf_jax.runtime.status import describe

PCM_FORMATS = {"s16le": "<i2", "s32le": "<i4", "f32le": "<f4"}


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
    name, dtype = "standard input", np.dtype(PCM_FORMATS[sample_format])
    wants_ref = options.ref_channels or (() if options.mic_channels or channels == 1 else (1,))
    if channels == 1:
        options, refs = options.without_reference(), [0]
    else:
        refs = choose_channels(name, channels, wants_ref, options.mic_channels)
    mics = choose_channels(name, channels, options.mic_channels, wants_ref)
    program = prepare(options.order(sample_rate, len(refs)))
    live = Microphones(program, len(mics), options.delay_ms, options.denoising)
    taken, routing, mixed = program.sizes.ref_channels, Routing(len(refs)), list[str]()

    def write(block: Block) -> None:
        block = block[max(program.sizes.latency + len(block) - live.received, 0) :]
        bits = 8 * dtype.itemsize
        samples = block if dtype.kind == "f" else quantise(block, bits) >> (32 - bits)
        sink.write(samples.astype(dtype).tobytes())
        sink.flush()

    likeness, pending, frame_bytes = Likeness(), b"", channels * dtype.itemsize
    told, found = describe(0.0, (0.0, 0.0), sample_rate), Findings(sample_rate)
    if source.peek(4)[:4] == b"RIFF":
        raise InputError(f"{name} is a WAV file: give raw PCM, or use nkf-jax cancel")
    while data := source.read1(1 << 14):
        pending += data
        whole = len(pending) // frame_bytes * frame_bytes
        block = arguments.to_samples(np.frombuffer(pending[:whole], dtype), name)
        block, pending = block.reshape(-1, channels), pending[whole:]
        ref, mic = block[:, refs] * (channels > 1), block[:, mics]
        likeness.observe(ref, mic)
        ref, count = (
            (routing(ref), routing.sounding) if len(refs) > taken == 2 else (ref, len(refs))
        )
        if not mixed and (mixed := announce_mix_down(count, taken)):
            say(*mixed)
        if whole:
            write(live.process(with_channels(ref, taken), mic))
        (estimate, meters), time = live.readings(), f"{live.received / sample_rate:.1f} s"
        if change := describe_change(told, now := describe(estimate, meters, sample_rate)):
            say(f"{time}: {change}")
            told = now
        if estimate.copy_gain > 0 and not found.own_voice:
            say(f"{time}: the microphone is in the reference")
        found.note(live.received / sample_rate, estimate, now.echo_removed_db)
    write(live.finish())
    if pending:
        raise InputError(f"{name} ended inside a frame: check --channels and --format")
    for line in describe_delay([found], bool(program.track), likeness):
        say(line)
