"""Cleans one recording, block by block, in constant memory."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soxr

from nkf_jax.canceller import arguments
from nkf_jax.canceller.engine import Engine
from nkf_jax.canceller.offline.look_ahead import MAX_OFFSET_SECONDS
from nkf_jax.cli.diagnosis import Likeness, announce_mix_down, describe_delay, findings
from nkf_jax.cli.options import Options, choose_channels
from nkf_jax.dsp.signals import fit_length
from nkf_jax.errors import InputError
from nkf_jax.files.audio import open_tracks
from nkf_jax.files.audio_out import audio_writer, output_format
from nkf_jax.files.containers import Track
from nkf_jax.files.samples import Block, check_rate
from nkf_jax.files.storage import same_file


class _Choice(NamedTuple):
    track: Track
    channels: list[int]


def _choose(
    path: Path, tracks: list[Track], chosen: tuple[int, ...], taken: tuple[int, ...]
) -> _Choice:
    """Channels are counted on through the tracks. Left open, they are one track's."""
    owners = [(track, channel) for track in tracks for channel in range(track.channels)]
    picked = [owners[i] for i in choose_channels(str(path), len(owners), chosen, taken)]
    track = picked[0][0]
    if chosen and any(owner is not track for owner, _ in picked):
        counts = ", ".join(str(track.channels) for track in tracks)
        raise InputError(f"{path}: one signal's channels must be in one track: they have {counts}")
    check_rate(track.sample_rate, f"{path}: the sample rate")
    return _Choice(track, [channel for owner, channel in picked if owner is track])


def _picked(path: Path, blocks: Iterator[Block], channels: list[int]) -> Iterator[Block]:
    for block in blocks:
        arguments.check_level(block, str(path))
        yield block[:, channels]


def _resampled(blocks: Iterator[Block], ref: _Choice, sample_rate: int) -> Iterator[Block]:
    resampler = soxr.ResampleStream(ref.track.sample_rate, sample_rate, len(ref.channels))
    yield from map(resampler.resample_chunk, blocks)
    yield resampler.resample_chunk(np.zeros((0, len(ref.channels)), np.float32), last=True)


class _Reference:
    """Gives the reference in whatever lengths the microphone comes in."""

    def __init__(self, blocks: Iterator[Block], channels: int) -> None:
        self._blocks, self._spare = blocks, np.zeros((0, channels), np.float32)

    def take(self, count: int) -> Block:
        pieces, held = [self._spare], len(self._spare)
        while held < count and (more := next(self._blocks, None)) is not None:
            pieces.append(more)
            held += len(more)
        taken, self._spare = np.split(np.concatenate(pieces), [count])
        return taken


def clean_recording(
    ref_path: Path, mic_path: Path, out_path: Path, options: Options, say: Callable[[str], None]
) -> dict[str, object]:
    """Returns the findings."""
    output_format(out_path)
    for source in (ref_path, mic_path, Path(options.model)):
        if same_file(source, out_path):
            raise InputError(f"{out_path}: the output would overwrite the input {source}")
    shared = same_file(ref_path, mic_path)

    with contextlib.ExitStack() as stack:
        ref_tracks = stack.enter_context(open_tracks(ref_path))
        mic_tracks = ref_tracks if shared else stack.enter_context(open_tracks(mic_path))
        wants_ref, wants_mic = options.ref_channels, options.mic_channels
        if shared and not wants_ref + wants_mic:
            if len(mic_tracks) == 2:
                wants_ref = tuple(range(1, mic_tracks[0].channels + 1))
                say("notice: taking track 1 as the reference, and track 2 as the microphone")
            elif sum(track.channels for track in mic_tracks) > 1:
                raise InputError(f"{mic_path}: is both -x and -y, so give --ref-channel")
        ref = _choose(ref_path, ref_tracks, wants_ref, wants_mic * shared)
        mic = _choose(mic_path, mic_tracks, wants_mic, wants_ref * shared)
        ref_blocks, mic_blocks, rate = ref.track.blocks, mic.track.blocks, mic.track.sample_rate
        if ref.track is mic.track:
            ref_blocks, mic_blocks = itertools.tee(mic_blocks)
        ref_blocks = _picked(ref_path, ref_blocks, ref.channels)
        if ref.track.sample_rate != rate:
            ref_blocks = _resampled(ref_blocks, ref, rate)

        write = stack.enter_context(
            audio_writer(out_path, rate, len(mic.channels), mic.track.subtype, mic.track.frames)
        )
        program = options.program(rate, len(ref.channels))
        engine = Engine(program, len(mic.channels), options.delay_ms, look_ahead=True)
        likeness, reference = Likeness(), _Reference(ref_blocks, len(ref.channels))
        for heard in _picked(mic_path, mic_blocks, mic.channels):
            played = fit_length(reference.take(len(heard)), len(heard))
            likeness.observe(played, heard)
            write(engine.push(played, heard))
        write(engine.finish(reference.take(int(MAX_OFFSET_SECONDS * rate))))

    lines = announce_mix_down(len(ref.channels), program) + describe_delay(
        engine, program, likeness
    )
    for line in lines:
        say(line)
    return findings(engine, likeness, lines)
