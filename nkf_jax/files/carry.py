"""Carries all that surrounds a track into another file, packet by packet, and says what is lost."""

import collections
import contextlib
import io
from collections.abc import Iterator
from typing import Any

from nkf_jax.files.containers import kind_of, start_seconds

_OF_THE_FORMAT = frozenset({
    "encoder", "encoded_by", "major_brand", "minor_version", "compatible_brands", "duration",
    "itunsmpb",
})  # fmt: skip
"""Tags that describe how a file was written, and not the recording."""


def is_cover(stream: Any) -> bool:
    return bool(stream.disposition & stream.disposition.attached_pic)


def tags(container: Any) -> dict[str, str]:
    """Ogg keeps them with its stream."""
    found = container.streams[0].metadata if kind_of(container) == "ogg" else container.metadata
    return {key: x for key, x in found.items() if key.lower() not in _OF_THE_FORMAT}


def contents(container: Any) -> collections.Counter[str]:
    kinds = {"audio": "audio track", "video": "picture", "subtitle": "subtitle track"}
    names = [
        "cover art" if is_cover(x) else kinds.get(x.type, f"{x.type} stream")
        for x in container.streams
    ]
    names += ["chapters"] * bool(container.chapters())
    return collections.Counter(names + [f"tag {key.lower()}" for key in tags(container)])


def labelled(copy: Any, stream: Any) -> Any:
    copy.metadata.update(stream.metadata)
    copy.disposition = stream.disposition.value
    return copy


def add_copy(output: Any, stream: Any) -> Any:
    """None if the format cannot hold it, which only writing a header tells."""
    import av

    # FFmpeg makes these two anew, from the chapters and from the picture's tag.
    is_chapter_list = (
        stream.type == "data" and stream.name == "bin_data" and stream.container.chapters()
    )
    if is_chapter_list or (stream.type == "data" and "timecode" in stream.metadata):
        return None
    with contextlib.suppress(ValueError, av.FFmpegError):
        with av.open(io.BytesIO(), "w", output.format.name) as trial:
            if is_cover(stream):
                trial.add_stream(trial.default_audio_codec.replace("vorbis", "flac"))
            labelled(trial.add_stream_from_template(stream, opaque=True), stream)
            trial.start_encoding()
        return labelled(output.add_stream_from_template(stream, opaque=True), stream)
    return None


def packets(source: Any, copies: dict[int, Any]) -> Iterator[Any]:
    """On the clock that starts with the sound's first sample."""
    for packet in source.demux() if copies else ():
        if packet.size and (copy := copies.get(packet.stream.index)):
            shift = round(start_seconds(source) / packet.time_base)
            stamps = packet.dts if packet.pts is None else packet.pts, packet.dts
            packet.pts, packet.dts = (None if x is None else x - shift for x in stamps)
            packet.stream = copy
            yield packet
