"""Cleans one recording, block by block, in constant memory."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import soxr

from nkf_jax import arguments
from nkf_jax.commands.diagnosis import Likeness, describe_delay
from nkf_jax.commands.options import Channels, Options, choose_channels
from nkf_jax.dsp.audio import Reader, Signal, fit_length, open_audio
from nkf_jax.dsp.audio_out import audio_writer, output_format
from nkf_jax.engine import OFFLINE_HOPS, Block, Engine
from nkf_jax.errors import InputError
from nkf_jax.models import compile_model
from nkf_jax.storage import same_file

_BLOCK = 1 << 15


def _blocks(reader: Reader) -> Iterator[Block]:
    for block in reader.blocks(_BLOCK):
        arguments.check_level(block, reader.name)
        yield block


def _reference(reader: Reader, channels: Channels, sample_rate: int) -> Iterator[Signal]:
    mono = map(channels.ref_of, _blocks(reader))
    if reader.sample_rate == sample_rate:
        yield from mono
        return
    resampler = soxr.ResampleStream(reader.sample_rate, sample_rate, 1)
    yield from map(resampler.resample_chunk, mono)
    yield resampler.resample_chunk(np.zeros(0, np.float32), last=True)


def _paired(ref: Iterator[Signal], mic: Iterator[Block]) -> Iterator[tuple[Signal, Block]]:
    """Gives each microphone block its reference, which is silent once it has ended."""
    spare = np.zeros(0, np.float32)
    for block in mic:
        while len(spare) < len(block) and (more := next(ref, None)) is not None:
            spare = np.concatenate([spare, more])
        yield fit_length(spare, len(block)), block
        spare = spare[len(block) :]


def clean_recording(
    ref_path: Path, mic_path: Path, out_path: Path, options: Options, say: Callable[[str], None]
) -> None:
    output_format(out_path)
    for source in (ref_path, mic_path, Path(options.model)):
        if same_file(source, out_path):
            raise InputError(f"{out_path}: the output would overwrite the input {source}")
    shared = same_file(ref_path, mic_path)

    with contextlib.ExitStack() as stack:
        ref = stack.enter_context(open_audio(ref_path))
        mic = ref if shared else stack.enter_context(open_audio(mic_path))
        for reader in (ref, mic):
            arguments.check_rate(reader.sample_rate, f"{reader.name}: the sample rate")
        wants_ref, wants_mic = options.ref_channels, options.mic_channels
        if shared and mic.channels > 1 and not wants_ref + wants_mic:
            raise InputError(f"{mic.name}: is both -x and -y, so give --ref-channel")
        channels = Channels(
            choose_channels(ref.name, ref.channels, wants_ref, wants_mic * shared),
            choose_channels(mic.name, mic.channels, wants_mic, wants_ref * shared),
        )
        pairs: Iterator[tuple[Signal, Block]]
        if shared:
            pairs = map(channels.split, _blocks(mic))
        else:
            mic_blocks = (block[:, channels.mic] for block in _blocks(mic))
            pairs = _paired(_reference(ref, channels, mic.sample_rate), mic_blocks)

        write = stack.enter_context(
            audio_writer(
                out_path, mic.sample_rate, len(channels.mic), mic.sound.subtype, mic.sound.frames
            )
        )
        model = compile_model(options.model, mic.sample_rate, options.suppress, OFFLINE_HOPS)
        engine = Engine(model, len(channels.mic), options.delay_ms, look_ahead=True)
        likeness = Likeness()
        for block in engine.run(map(likeness.observe, pairs)):
            write(block)

    channels.announce(say)
    for line in describe_delay(engine.aligner, likeness):
        say(line)
