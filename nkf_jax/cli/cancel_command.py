"""Cleans one recording, block by block, in constant memory."""

import contextlib
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from nkf_jax.cli.diagnosis import (
    Likeness,
    announce_mix_down,
    describe_delay,
    describe_gaps,
    findings,
)
from nkf_jax.cli.messages import progress_bar
from nkf_jax.cli.options import BOTH_FLAGS, Options, choose_channels
from nkf_jax.errors import InputError
from nkf_jax.files.audio import open_tracks
from nkf_jax.files.audio_out import output_format, recording_writer
from nkf_jax.files.samples import Block, check_rate, fit_length
from nkf_jax.files.spool import Spool
from nkf_jax.files.storage import holds_something, same_file
from nkf_jax.files.tracks import Track, resampled
from nkf_jax.runtime import arguments
from nkf_jax.runtime.loudspeakers import sounding
from nkf_jax.runtime.offline.engine import Engine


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
        rate, written = mic.track.sample_rate, list[str]()
        writer = recording_writer(out_path, mic.track, len(mic.channels), written.append)
        write, ref_blocks = stack.enter_context(writer), ref.track.blocks
        if ref.track is mic.track and mic.track.origin:
            ref_blocks = stack.enter_context(open_tracks(mic.track.origin.path))[
                mic.track.origin.number
            ].blocks
        ref_blocks = _picked(ref_path, ref_blocks, ref.channels)
        ref_blocks = resampled(ref_blocks, ref.track.sample_rate, rate, len(ref.channels))
        # Beside the output, since the system's own temporary folder may be held in memory.
        scratch = stack.enter_context(tempfile.TemporaryFile(dir=out_path.parent))
        spool = Spool(scratch, ref_blocks, len(ref.channels))
        channels, likeness, done = sounding(spool.peaks), Likeness(), 0
        engine = Engine(
            options.order(rate, len(channels)), lambda *span: spool.read(*span)[:, channels],
            spool.length, len(mic.channels), options.delay_ms, options.denoising.limit_db,
        )  # fmt: skip
        progress = stack.enter_context(progress_bar(mic.track.frames / rate))
        for heard in _picked(mic_path, mic.track.blocks, mic.channels):
            likeness.observe(fit_length(spool.read(done, done + len(heard)), len(heard)), heard)
            write(engine.push(heard))
            done += len(heard)
            progress.update(min(done // rate, progress.total or done) - progress.n)
        write(engine.finish())

    roles = ("reference", ref_path, ref_tracks, ref), ("microphone", mic_path, mic_tracks, mic)
    tracks = options.delay_ms is None
    lines = [
        *_describe_tracks(*roles),
        *announce_mix_down(len(channels), engine.ref_channels),
        *(describe_gaps(engine.findings) if spool.length else []),
        *describe_delay(engine.findings, tracks, likeness),
        *written,
    ]
    for line in lines:
        say(line)
    return findings(engine.findings, tracks, likeness, lines)
