"""The audio tracks of what phones and meeting recorders write, through PyAV."""

import contextlib
import re
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

import numpy as np

from nkf_jax.errors import InputError, first_line
from nkf_jax.files.headers import Spliced
from nkf_jax.files.samples import Block

# The format is never left to FFmpeg's guess, since a playlist would have it open other files.
_FORMATS = {
    "mov": rb"....(ftyp|moov|mdat|wide|free|skip)",
    "matroska": rb"\x1a\x45\xdf\xa3",
    "aac": rb"\xff[\xf0\xf1\xf8\xf9]",
    "avi": rb"RIFF....AVI ",
    "asf": rb"\x30\x26\xb2\x75",
    "amr": rb"#!AMR",
    "caf": rb"caff",
    "ogg": rb"OggS",
}
_SUBTYPES = {"s32": "PCM_24", "flt": "FLOAT", "dbl": "DOUBLE"}
_GAP_SECONDS = 0.015
"""Timestamps are rounded, and jitter. A larger gap is sound that was never recorded."""
_LONGEST_GAP_SECONDS = 3600
_SHORTFALL_SECONDS = 0.5


class Track(NamedTuple):
    sample_rate: int
    channels: int
    subtype: str
    frames: int
    """An estimate."""
    blocks: Iterator[Block]


def container_format(head: bytes) -> str | None:
    return next(
        (name for name, magic in _FORMATS.items() if re.match(magic, head, re.DOTALL)), None
    )


@contextlib.contextmanager
def _opened(name: str, file: IO[bytes], kind: str) -> Iterator[Any]:
    import av

    try:
        # Before 19, PyAV fails on tags that are not UTF-8 unless it is told not to.
        old = {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}
        with av.open(Spliced(file), "r", format=kind, **old) as container:  # type: ignore[call-overload]
            yield container
    except av.FFmpegError as error:
        raise InputError(
            f"{name}: damaged or truncated {kind} file: {first_line(error)}"
        ) from error


def _samples(frame: Any) -> Block:
    values = frame.to_ndarray()
    values = values.T if frame.format.is_planar else values.reshape(frame.samples, -1)
    if values.dtype.kind == "f":
        return values.astype(np.float32)
    half = 2.0 ** (8 * values.itemsize - 1)
    return (values / half - (values.dtype.kind == "u")).astype(np.float32)


def _frames(container: Any, stream: Any) -> Iterator[tuple[Any, Block]]:
    """The decoder drops the encoder's delay, but counts Opus's at the wrong rate in some files."""
    is_opus, position = "opus" in stream.codec_context.name, 0
    if is_opus:
        stream.codec_context.options = {"flags2": "+skip_manual"}
    for frame in container.decode(stream):
        yield frame, _samples(frame)[max(is_opus * stream.codec_context.delay - position, 0) :]
        position += frame.samples


def _decoded(name: str, file: IO[bytes], kind: str, number: int) -> Iterator[Block]:
    """From the file's start, with silence until the track's own, and in any gap."""
    with _opened(name, file, kind) as container:
        stream = container.streams.audio[number]
        rate, channels, done = stream.rate, stream.channels, 0
        start = float((stream.start_time or 0) * stream.time_base)
        gap = max(start - max(container.start_time or 0, 0) / 1e6, 0)
        origin = None
        for frame, block in _frames(container, stream):
            if (frame.sample_rate, block.shape[1]) != (rate, channels):
                raise InputError(
                    f"{name}: the sample rate or the channels change at {done / rate:.1f} s"
                )
            if frame.time is not None:
                time = frame.time + (frame.samples - len(block) - done) / rate
                origin = time - gap if origin is None else origin
                gap = time - origin
            if gap > _LONGEST_GAP_SECONDS:
                raise InputError(f"{name}: damaged timestamps after {done / rate:.1f} s")
            missing = round(gap * rate) if gap > (_GAP_SECONDS if done else 0.002) else 0
            for at in range(0, missing, rate):
                yield np.zeros((min(rate, missing - at), channels), np.float32)
            gap, done = 0, done + missing + len(block)
            yield block


def _ends(name: str, container: Any, kind: str) -> dict[int, float]:
    """When each stream's last packet ends, in seconds. Live recorders write no duration."""
    ends = dict.fromkeys(range(len(container.streams)), 0.0)
    for packet in container.demux():
        if packet.pts is not None:
            end = float((packet.pts + (packet.duration or 0)) * packet.time_base)
            ends[packet.stream.index] = max(end, ends.get(packet.stream.index, 0.0))
    claimed, found = (container.duration or 0) / 1e6, max(ends.values(), default=0.0)
    if kind in ("mov", "matroska") and found < claimed - _SHORTFALL_SECONDS:
        raise InputError(f"{name}: truncated: {found:.1f} of {claimed:.1f} s")
    return ends


def audio_tracks(name: str, file: IO[bytes], kind: str) -> list[Track]:
    with _opened(name, file, kind) as container:
        ends, tracks = _ends(name, container, kind), []
        for number, stream in enumerate(container.streams.audio):
            if stream.codec_context is None or stream.format is None:
                raise InputError(f"{name}: audio track {number + 1} cannot be decoded")
            exact = stream.codec_context.name.startswith(("pcm", "flac", "alac"))
            subtype = _SUBTYPES.get(stream.format.packed.name, "PCM_16") if exact else "PCM_16"
            frames = int((ends[stream.index] + 1) * stream.rate)
            blocks = _decoded(name, file, kind, number)
            tracks.append(Track(stream.rate, stream.channels, subtype, frames, blocks))
    if not tracks:
        raise InputError(f"{name}: has no audio track")
    return tracks
