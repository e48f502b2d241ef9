"""The audio tracks of whatever FFmpeg reads, through PyAV."""

import collections
import contextlib
import functools
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from nkf_jax.errors import InputError, first_line
from nkf_jax.files.headers import Spliced
from nkf_jax.files.samples import Block
from nkf_jax.files.tracks import Track, conformed

_NAME_OTHER_FILES = frozenset({
    "concat", "hls", "dash", "imf", "sdp", "rtp", "rtsp", "sap", "image2", "vobsub", "lavfi",
    "avisynth", "vapoursynth", "webm_dash_manifest", "mlv", "dvdvideo",
})  # fmt: skip
_INDEXED = "mov", "matroska"
"""These know their length."""
_JOINABLE = "mp3", "aac", "mpegts", "mpeg", "ac3", "eac3"
"""Between their frames may lie tags, or the stump of another frame."""
_SUBTYPES = {"s32": "PCM_24", "flt": "FLOAT", "dbl": "DOUBLE"}
_GAP_SECONDS = 0.015
"""Timestamps are rounded, and jitter. A larger gap is sound that was never recorded."""
_LOOK_AHEAD_SECONDS = 5.0
"""For which later timestamps must bear a gap out."""
_LONGEST_GAP_SECONDS = 3600
_SHORTFALL_SECONDS = 0.5


def _kind(container: Any) -> str:
    return container.format.name.partition(",")[0]


@contextlib.contextmanager
def _opened(name: str, file: IO[bytes] | Spliced) -> Iterator[Any]:
    import av

    # Neither lets a playlist have FFmpeg open another file or a URL.
    formats = ",".join(sorted(av.formats_available - _NAME_OTHER_FILES))
    limits = {"format_whitelist": formats, "protocol_whitelist": "none"}
    # Before 19, PyAV fails on tags that are not UTF-8 unless it is told not to.
    old: Any = {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}
    problem = "not readable as audio, or truncated"
    try:
        with av.open(Spliced(file), "r", container_options=limits, **old) as container:
            problem = f"damaged or truncated {_kind(container)} file"
            yield container
    except av.FFmpegError as error:
        raise InputError(f"{name}: {problem}: {first_line(error)}") from error


def start_seconds(container: Any) -> float:
    """The timestamp at which every track's first sample is taken to be."""
    return max(container.start_time or 0, 0) / 1e6


def pictures(container: Any) -> list[Any]:
    """Cover art is no picture."""
    return [x for x in container.streams.video if not x.disposition & x.disposition.attached_pic]


def _samples(frame: Any) -> Block:
    values = frame.to_ndarray()
    values = values.T if frame.format.is_planar else values.reshape(frame.samples, -1)
    if values.dtype.kind == "f":
        return values.astype(np.float32)
    half = 2.0 ** (8 * values.itemsize - 1)
    return (values / half - (values.dtype.kind == "u")).astype(np.float32)


def _frames(container: Any, stream: Any) -> Iterator[Any]:
    import av

    tolerated = [av.InvalidDataError] * (_kind(container) in _JOINABLE)
    for packet in container.demux(stream):
        with contextlib.suppress(*tolerated):
            yield from packet.decode()


def _timed(container: Any, stream: Any) -> Iterator[tuple[float | None, int, Block]]:
    """Each block's time and rate.

    The decoder would drop the encoder's delay, but counts Opus's at the wrong rate in some files.
    What an edit list leaves out has a time before 0.
    """
    is_opus, position = "opus" in stream.codec_context.name, 0
    if is_opus:
        stream.codec_context.options = {"flags2": "+skip_manual"}
    for frame in _frames(container, stream):
        time, rate, unwanted = frame.time, frame.sample_rate, 0
        if is_opus:
            edited = round(-(time or 0) * rate) * (_kind(container) == "mov")
            unwanted = max(stream.codec_context.delay - position, edited, 0)
        position += frame.samples
        if unwanted < frame.samples:
            yield None if time is None else time + unwanted / rate, rate, _samples(frame)[unwanted:]


def _lags(container: Any, stream: Any) -> Iterator[tuple[float, int, Block]]:
    """Each block, with the seconds by which its timestamp is later than the sound so far."""
    lag = float((stream.start_time or 0) * stream.time_base) - start_seconds(container)
    lag, origin, seconds = max(lag, 0.0), None, 0.0
    for time, rate, block in _timed(container, stream):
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


def _decoded(name: str, file: IO[bytes] | Spliced, number: int) -> Iterator[Block]:
    with _opened(name, file) as container:
        stream = container.streams.audio[number]
        rate, channels = stream.rate, stream.channels
        yield from conformed(_with_gaps(name, _lags(container, stream)), rate, channels)


def _ends(name: str, container: Any) -> dict[int, float]:
    """When each stream's last packet ends, in seconds. Live recorders write no duration."""
    ends: dict[int, float] = collections.defaultdict(float)
    for packet in container.demux():
        if packet.pts is not None:
            end = float((packet.pts + (packet.duration or 0)) * packet.time_base)
            ends[packet.stream.index] = max(end, ends[packet.stream.index])
    claimed, found = (container.duration or 0) / 1e6, max(ends.values(), default=0.0)
    if _kind(container) in _INDEXED and found < claimed - _SHORTFALL_SECONDS:
        raise InputError(f"{name}: truncated: {found:.1f} of {claimed:.1f} s")
    return ends


def audio_tracks(name: str, file: IO[bytes] | Spliced) -> list[Track]:
    with _opened(name, file) as container:
        ends, tracks = _ends(name, container), []
        picture = functools.partial(_opened, name, file) if pictures(container) else None
        for number, stream in enumerate(container.streams.audio):
            codec = stream.codec_context
            if codec is None or stream.format is None or not (stream.rate and stream.channels):
                raise InputError(f"{name}: audio track {number + 1} cannot be decoded")
            exact = codec.name.startswith(("pcm", "flac", "alac"))
            subtype = _SUBTYPES.get(stream.format.packed.name, "PCM_16") if exact else "PCM_16"
            frames = int((max(ends[stream.index] - start_seconds(container), 0) + 1) * stream.rate)
            blocks = _decoded(name, file, number)
            tracks.append(Track(stream.rate, stream.channels, subtype, frames, blocks, picture))
    if not tracks:
        raise InputError(f"{name}: has no audio track")
    return tracks
