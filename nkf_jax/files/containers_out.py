"""Writes m4a, mp4, mkv and webm. A picture is copied packet by packet, and never decoded."""

import contextlib
import fractions
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from nkf_jax.errors import InputError, first_line
from nkf_jax.files.containers import pictures, start_seconds
from nkf_jax.files.samples import Block
from nkf_jax.files.tracks import Picture


class Kind(NamedTuple):
    format: str
    codec: str
    has_picture: bool


KINDS = {
    ".m4a": Kind("ipod", "aac", False),
    ".mp4": Kind("mp4", "aac", True),
    ".mov": Kind("mov", "aac", True),
    ".mka": Kind("matroska", "flac", False),
    ".mkv": Kind("matroska", "flac", True),
    ".webm": Kind("webm", "libopus", True),
}
_BITS_A_SECOND = 96000
"""For each channel."""


def _copied(path: Path, source: Any, output: Any) -> Iterator[Any]:
    """The picture's packets, on the clock that starts with the sound's first sample."""
    copies = {}
    for stream in pictures(source):
        try:
            copies[stream.index] = copy = output.add_stream_from_template(stream)
        except ValueError as error:
            raise InputError(
                f"{path}: cannot hold a picture in {stream.codec_context.name}: use .mkv, "
                "or a format with no picture, such as .m4a"
            ) from error
        copy.metadata.update(stream.metadata)

    def packets() -> Iterator[Any]:
        for packet in source.demux(pictures(source)):
            if packet.size:
                shift = round(start_seconds(source) / packet.time_base)
                stamps = packet.dts if packet.pts is None else packet.pts, packet.dts
                packet.pts, packet.dts = (None if x is None else x - shift for x in stamps)
                packet.stream = copies[packet.stream.index]
                yield packet

    return packets()


@contextlib.contextmanager
def container_writer(
    path: Path, file: IO[bytes], sample_rate: int, channels: int, picture: Picture | None
) -> Iterator[Callable[[Block], None]]:
    """A codec that lacks the rate gets 48 kHz."""
    import av

    kind, done = KINDS[path.suffix.lower()], 0
    layout = {1: "mono", 2: "stereo"}.get(channels, f"{channels}c")
    rates = av.Codec(kind.codec, "w").audio_rates or [sample_rate]

    def write(block: Block) -> None:
        nonlocal done
        if not len(block):
            return
        frame = av.AudioFrame.from_ndarray(
            np.float32(block).clip(-1, 1).reshape(1, -1), "flt", layout
        )
        frame.sample_rate, frame.pts = sample_rate, done
        frame.time_base, done = fractions.Fraction(1, sample_rate), done + len(block)
        output.mux(sound.encode(frame))
        for packet in packets:
            seconds = (packet.pts or 0) * packet.time_base
            output.mux(packet)
            if seconds * sample_rate > done:
                break

    with contextlib.ExitStack() as stack:
        source = stack.enter_context(picture()) if picture and kind.has_picture else None
        try:
            # Left to itself, FFmpeg would move everything by the encoder's delay.
            options = {"avoid_negative_ts": "disabled"} if kind.codec == "aac" else {}
            with av.open(file, "w", kind.format, container_options=options) as output:
                packets = _copied(path, source, output) if source else iter(())
                rate = sample_rate if sample_rate in rates and kind.codec != "libopus" else 48000
                sound: Any = output.add_stream(kind.codec, rate, layout=layout)
                sound.bit_rate = min(_BITS_A_SECOND, 4 * rate) * channels
                yield write
                output.mux(sound.encode(None))
                for packet in packets:
                    output.mux(packet)
        except av.FFmpegError as error:
            raise InputError(
                f"{path}: cannot write {channels}-channel {kind.codec}: {first_line(error)}"
            ) from error
