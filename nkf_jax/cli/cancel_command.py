"""Cleans one recording, block by block, in constant memory."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nkf_jax.cli.diagnosis import Likeness, announce_mix_down, describe_delay, findings
from nkf_jax.cli.options import BOTH_FLAGS, Options, choose_channels
from nkf_jax.errors import InputError
from nkf_jax.files.audio import open_tracks
from nkf_jax.files.audio_out import output_format, recording_writer
from nkf_jax.files.samples import Block, check_rate, fit_length
from nkf_jax.files.storage import holds_something, same_file
from nkf_jax.files.tracks import Track, resampled
from nkf_jax.runtime import arguments
from nkf_jax.runtime.controls import least_gain
from nkf_jax.runtime.offline.engine import Engine
from nkf_jax.runtime.offline.look_ahead import MAX_OFFSET_SECONDS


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
        raise InputError(
            f"{path}: {BOTH_FLAGS} must stay within one track: their channels are {counts}"
        )
    check_rate(track.sample_rate, f"{path}: the sample rate")
    return _Choice(track, [channel for owner, channel in picked if owner is track])


def _picked(path: Path, blocks: Iterator[Block], channels: list[int]) -> Iterator[Block]:
    for block in blocks:
        arguments.check_level(block, str(path))
        yield block[:, channels]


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


def _choose_both(
    ref_path: Path,
    ref_tracks: list[Track],
    mic_path: Path,
    mic_tracks: list[Track],
    options: Options,
) -> tuple[_Choice, _Choice]:
    wants_ref, wants_mic, shared = (
        options.ref_channels,
        options.mic_channels,
        ref_tracks is mic_tracks,
    )
    if shared and not wants_ref + wants_mic:
        if len(mic_tracks) == 2:
            wants_ref = tuple(range(1, mic_tracks[0].channels + 1))
        elif sum(track.channels for track in mic_tracks) > 1:
            raise InputError(f"{mic_path}: is both -x and -y, so give {BOTH_FLAGS}")
    return (
        _choose(ref_path, ref_tracks, wants_ref, wants_mic * shared),
        _choose(mic_path, mic_tracks, wants_mic, wants_ref * shared),
    )


def _describe_tracks(*taken: tuple[str, Path, list[Track], _Choice]) -> list[str]:
    chosen = [
        f"track {tracks.index(choice.track) + 1} as the {role} (of {len(tracks)} in {path})"
        for role, path, tracks, choice in taken
        if len(tracks) > 1
    ]
    warnings = dict.fromkeys(f"warning: {x}" for *_, choice in taken for x in choice.track.warnings)
    return [f"notice: taking {', and '.join(chosen)}"] * bool(chosen) + [*warnings]


def clean_recording(
    ref_path: Path | None,
    mic_path: Path,
    out_path: Path,
    options: Options,
    say: Callable[[str], None],
) -> dict[str, object]:
    """Returns the findings. With no reference, it only denoises."""
    output_format(out_path)
    for source in (ref_path, mic_path, Path(options.model)):
        if source and same_file(source, out_path):
            raise InputError(f"{out_path}: the output would overwrite the input {source}")
    if holds_something(out_path) and not options.force:
        raise InputError(f"{out_path}: exists already: give --force to replace it")

    with contextlib.ExitStack() as stack:
        if ref_path is None:
            options, ref_path = options.without_reference(), Path()
            mic_tracks = stack.enter_context(open_tracks(mic_path))
            ref_tracks = [Track(mic_tracks[0].sample_rate, 1, 0, iter(()))]
        else:
            ref_tracks = mic_tracks = stack.enter_context(open_tracks(ref_path))
            if not same_file(ref_path, mic_path):
                mic_tracks = stack.enter_context(open_tracks(mic_path))
        ref, mic = _choose_both(ref_path, ref_tracks, mic_path, mic_tracks, options)
        ref_blocks, mic_blocks, rate = ref.track.blocks, mic.track.blocks, mic.track.sample_rate
        if ref.track is mic.track:
            ref_blocks, mic_blocks = itertools.tee(mic_blocks)
        ref_blocks = _picked(ref_path, ref_blocks, ref.channels)
        ref_blocks = resampled(ref_blocks, ref.track.sample_rate, rate, len(ref.channels))

        written: list[str] = []
        writer = recording_writer(out_path, mic.track, len(mic.channels), written.append)
        write = stack.enter_context(writer)
        program = options.program(rate, len(ref.channels))
        engine = Engine(program, len(mic.channels), options.delay_ms, least_gain(options.denoise))
        likeness, reference = Likeness(), _Reference(ref_blocks, len(ref.channels))
        for heard in _picked(mic_path, mic_blocks, mic.channels):
            played = fit_length(reference.take(len(heard)), len(heard))
            likeness.observe(played, heard)
            write(engine.push(played, heard))
        write(engine.finish(reference.take(int(MAX_OFFSET_SECONDS * rate))))

    lines = [
        *_describe_tracks(
            ("reference", ref_path, ref_tracks, ref), ("microphone", mic_path, mic_tracks, mic)
        ),
        *announce_mix_down(len(ref.channels), program),
        *describe_delay(engine.findings, program, likeness),
        *written,
    ]
    for line in lines:
        say(line)
    return findings(engine.findings, program, likeness, lines)
