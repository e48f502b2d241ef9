"""The audio tracks of whatever FFmpeg reads, through PyAV."""

import collections
import contextlib
import functools
import io
import itertools
import mmap
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from nkf_jax.errors import InputError, first_line
from nkf_jax.files.samples import Block
from nkf_jax.files.tracks import Origin, Track, conformed

_NAME_OTHER_FILES = frozenset({
    "concat", "hls", "dash", "imf", "sdp", "rtp", "rtsp", "sap", "image2", "vobsub", "lavfi",
    "avisynth", "vapoursynth", "webm_dash_manifest", "mlv", "dvdvideo",
})  # fmt: skip
_PLAIN = "wav", "w64", "aiff", "au", "caf", "nistsphere"
_SHORTFALL_SECONDS = {"mov": 0.5, "matroska": 0.5, "flac": 0.01} | dict.fromkeys(_PLAIN, 0.001)
"""These declare their length, and may hold so much less."""
_JOINABLE = "mp3", "aac", "mpegts", "mpeg", "ac3", "eac3"
"""Between their frames may lie tags, or the stump of another frame."""
_WAV_PACKET_BYTES = 1 << 17
_GAP_SECONDS = 0.015
"""Timestamps are rounded, and jitter. A larger gap is sound that was never recorded."""
_LOOK_AHEAD_SECONDS = 5.0
"""For which later timestamps must bear a gap out."""
_LONGEST_GAP_SECONDS = 3600
_OPUS_DELAY_SECONDS = 0.0075
"""Writers differ on how much of it a track's start includes."""


def kind_of(container: Any) -> str:
    return container.format.name.partition(",")[0]


def allow_unused_options() -> None:
    """We give every kind of container the same options, and each takes those that it knows."""
    warnings.filterwarnings("ignore", "The (de)?muxer did not use", module=r"nkf_jax\.files\.")


@contextlib.contextmanager
def opened(name: str, source: Path | bytes, to_the_end: bool = False) -> Iterator[Any]:
    """`to_the_end` is for a WAV file whose length is not to be believed."""
    import av

    # Neither lets a playlist have FFmpeg open another file or a URL.
    formats = ",".join(sorted(av.formats_available - _NAME_OTHER_FILES))
    options = {"format_whitelist": formats, "protocol_whitelist": "none"}
    options |= {"ignore_length": str(int(to_the_end)), "max_size": str(_WAV_PACKET_BYTES)}
    # Before 19, PyAV fails on tags that are not UTF-8 unless it is told not to.
    old: Any = {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}
    problem = "not readable as audio, or truncated"
    allow_unused_options()
    try:
        with io.BytesIO(source) if isinstance(source, bytes) else source.open("rb") as file:
            # If it could seek, FFmpeg would search the later samples for tags.
            given: Any = SimpleNamespace(read=file.read) if to_the_end else file
            with av.open(given, "r", container_options=options, **old) as container:
                problem = f"damaged or truncated {kind_of(container)} file"
                yield container
    except (av.FFmpegError, OSError) as error:
        raise InputError(f"{name}: {problem}: {first_line(error)}") from error


def start_seconds(container: Any) -> float:
    """The timestamp at which every track's first sample is taken to be."""
    return max(container.start_time or 0, 0) / 1e6


def _samples(frame: Any) -> Block:
    values = frame.to_ndarray()
    values = values.T if frame.format.is_planar else values.reshape(frame.samples, -1)
    if values.dtype.kind == "f":
        return values.astype(np.float32)
    half = 2.0 ** (8 * values.itemsize - 1)
    return (values / half - (values.dtype.kind == "u")).astype(np.float32)


def _frames(name: str, container: Any, stream: Any) -> Iterator[Any]:
    """Refuses a file whose streams all end before the length that it declares."""
    import av

    tolerated, end = [av.InvalidDataError] * (kind_of(container) in _JOINABLE), 0.0
    for packet in container.demux():
        is_own = packet.stream.index == stream.index
        with contextlib.suppress(*tolerated):
            yield from packet.decode() if is_own else ()
        # Of these two, FFmpeg takes the length from the file's size.
        if packet.is_corrupt and kind_of(container) in ("w64", "caf"):
            raise InputError(f"{name}: truncated after {end:.1f} s")
        if packet.pts is not None:
            end = max(end, float((packet.pts + (packet.duration or 0)) * packet.time_base))
    declared = (container.duration or 0) / 1e6
    if end < declared - _SHORTFALL_SECONDS.get(kind_of(container), declared):
        raise InputError(f"{name}: truncated: {end:.1f} of {declared:.1f} s")


def _timed(name: str, container: Any, stream: Any) -> Iterator[tuple[float | None, int, Block]]:
    """Each block's time and rate.

    The decoder would drop the encoder's delay, but counts Opus's at the wrong rate in some files.
    What an edit list leaves out has a time before 0.
    """
    is_opus, position = "opus" in stream.codec_context.name, 0
    if is_opus:
        stream.codec_context.options = {"flags2": "+skip_manual"}
    for frame in _frames(name, container, stream):
        time, rate, unwanted = frame.time, frame.sample_rate, 0
        if is_opus:
            edited = round(-(time or 0) * rate) * (kind_of(container) == "mov")
            unwanted = max(stream.codec_context.delay - position, edited, 0)
        position += frame.samples
        if unwanted < frame.samples:
            yield None if time is None else time + unwanted / rate, rate, _samples(frame)[unwanted:]


def _lags(name: str, container: Any, stream: Any) -> Iterator[tuple[float, int, Block]]:
    """Each block, with the seconds by which its timestamp is later than the sound so far."""
    lag = float((stream.start_time or 0) * stream.time_base) - start_seconds(container)
    unsure = _OPUS_DELAY_SECONDS * ("opus" in stream.codec_context.name)
    lag, origin, seconds = lag if lag > unsure else 0.0, None, 0.0
    for time, rate, block in _timed(name, container, stream):
        if time is not None:
            origin = time - seconds - lag if origin is None else origin
            lag = time - seconds - origin
        yield lag, rate, block
        seconds += len(block) / rate


def _with_gaps(
    name: str, lagging: Iterator[tuple[float, int, Block]]
) -> Iterator[tuple[int, Block]]:
    """With silence until the track's own start, and wherever it stays later for good."""
    ahead: collections.deque[tuple[float, int, Block]] = collections.deque()
    held, filled, is_first = 0.0, 0.0, True
    while True:
        while held < _LOOK_AHEAD_SECONDS and (piece := next(lagging, None)):
            ahead.append(piece)
            held += len(piece[2]) / piece[1]
        if not ahead:
            return
        lag, rate, block = ahead.popleft()
        least = 0.002 if is_first else _GAP_SECONDS
        if lag - filled > least and (ahead or is_first):
            gap = min([lag, *(piece[0] for piece in ahead)]) - filled
            if gap > _LONGEST_GAP_SECONDS:
                raise InputError(f"{name}: damaged timestamps, with a gap of {gap:.0f} s")
            missing = round(gap * rate) * (gap > least)
            for at in range(0, missing, rate):
                yield rate, np.zeros((min(rate, missing - at), block.shape[1]), np.float32)
            filled += missing / rate
        held, is_first = held - len(block) / rate, False
        yield rate, block


def _wav_length(name: str, data: mmap.mmap) -> tuple[int, tuple[str, ...]]:
    """FFmpeg believes a length that is too small, and overlooks one that is too large.

    Returns the bytes of audio if they are more than the header claims, or 0, and any warning.
    """
    at = 12 if data[:4] == b"RIFF" else len(data)
    while re.fullmatch(rb"(?!data)[\w ]{4}", data[at : at + 4]):
        at += 8 + (size := int.from_bytes(data[at + 4 : at + 8], "little")) + size % 2
    if data[at : at + 4] != b"data":
        return 0, ()
    claimed, held = int.from_bytes(data[at + 4 : at + 8], "little"), len(data) - at - 8
    after = data[(end := at + 8 + claimed + claimed % 2) : end + 8]
    is_chunk = (
        re.match(rb"[\w ]{4}", after) and int.from_bytes(after[4:], "little") <= held - claimed
    )
    if claimed and (0 <= held - claimed < 4096 or is_chunk or after[:3] == b"ID3"):
        return 0, ()
    # A program that writes to a pipe puts 0, or the most that it dares.
    if not claimed or any(-(2**25) < claimed - most <= 4096 for most in (2**31, 2**32)):
        return held, ()
    if held < claimed:
        raise InputError(f"{name}: truncated: {held} of {claimed} bytes of audio")
    return held, (f"{name}: its header claims {claimed} bytes of audio, and all {held} were read",)


def _pieces(name: str, origin: Origin, links: list[int]) -> Iterator[tuple[int, Block]]:
    for start, end in zip(links, [*links[1:], None], strict=True):
        with (
            _mapped(origin.path) as data,
            opened(name, data[start:end]) if links[1:] else origin.open() as container,
        ):
            for stream in container.streams.audio[origin.number :][:1]:
                yield from _with_gaps(name, _lags(name, container, stream))


@contextlib.contextmanager
def _mapped(path: Path) -> Iterator[mmap.mmap]:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        yield data


def _ogg_links(data: mmap.mmap) -> list[int]:
    """Where each of joined Ogg files begins. FFmpeg stops at one with another rate."""
    pages = [match.start() for match in re.finditer(rb"OggS\x00\x02\x00{8}", data)]
    return [0] + [b for a, b in itertools.pairwise(pages) if data.find(b"OggS", a + 1) < b]


def audio_tracks(name: str, path: Path, suffix: str) -> list[Track]:
    with _mapped(path) as data:
        (true_bytes, warnings), tracks = _wav_length(name, data), []
        links = _ogg_links(data) if data[:4] == b"OggS" else [0]
    reopen = functools.partial(opened, name, path, bool(true_bytes))
    with reopen() as container:
        kind = kind_of(container)
        for number, stream in enumerate(container.streams.audio):
            codec = stream.codec_context
            if codec is None or stream.format is None or not (stream.rate and stream.channels):
                raise InputError(f"{name}: audio track {number + 1} cannot be decoded")
            rate, seconds = stream.rate, (container.duration or 0) / 1e6
            if (kind, codec.name) == ("ogg", "opus"):
                # It is always decoded at 48 kHz, and its header has the recording's own rate.
                own = int.from_bytes(codec.extradata[12:16], "little")
                rate = own if own in (8000, 12000, 16000, 24000) else rate
            if true_bytes and codec.bit_rate:
                seconds = 8 * true_bytes / codec.bit_rate
            is_plain = kind in _PLAIN and codec.name.startswith("pcm") and not true_bytes
            origin = Origin(reopen, path, suffix, number, is_plain)
            blocks = conformed(_pieces(name, origin, links), rate, stream.channels)
            tracks.append(
                Track(rate, stream.channels, round(seconds * rate), blocks, origin, warnings)
            )
    if not tracks:
        raise InputError(f"{name}: has no audio track")
    return tracks
