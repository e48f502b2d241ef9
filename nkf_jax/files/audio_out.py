"""Writes audio files whole or not at all. A recording changes only in one track's sound."""

import collections
import contextlib
import fractions
import io
import itertools
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import soundfile

from nkf_jax.errors import InputError, first_line
from nkf_jax.files import carry
from nkf_jax.files.containers import allow_unused_options, opened
from nkf_jax.files.folders import MUXERS
from nkf_jax.files.samples import Block, Signal, quantise
from nkf_jax.files.storage import atomic_file, write_bytes
from nkf_jax.files.tracks import Origin, Track

Write = Callable[[Block], None]

_WITH_PICTURES = ".mp4", ".m4v", ".mov", ".mkv", ".webm", ".avi", ".ts"
_PCM = {"wav": "le", "w64": "le", "caf": "le", "aiff": "be", "au": "be"}
_CODECS = {"matroska": "flac", "webm": "libopus", "opus": "libopus", "ogg": "vorbis", "flv": "aac"}
"""Where another than FFmpeg's first choice is wanted."""
_BITS_A_SECOND = 96000
"""For each channel, where there is no rate to keep."""
_MOST_BYTES = 2**31 - 2**25
"""Of a format that counts them in 32 bits, which some readers take as signed."""


def write_whole(path: Path, signal: Signal | Block, sample_rate: int, subtype: str) -> None:
    """As WAV."""
    bits = {"PCM_U8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32}.get(subtype)
    samples = quantise(signal, bits) if bits else signal
    soundfile.write(buffer := io.BytesIO(), samples, sample_rate, subtype, format="WAV")
    write_bytes(path, buffer.getvalue())


def output_format(path: Path) -> str:
    """FFmpeg's name, or else libsndfile's, which is in capitals."""
    suffix = path.suffix.lower() or ".wav"
    name = MUXERS.get(suffix) or suffix[1:].upper().replace("SPH", "NIST")
    if suffix not in MUXERS and (
        name not in soundfile.available_formats() or name in ("RAW", "SD2")
    ):
        raise InputError(f"{path}: unknown audio format {path.suffix}: use .wav, .flac or .mp4")
    return name


def _is_exact(stream: Any) -> bool:
    return bool(stream.codec.lossless and not stream.codec.lossy)


def _codec(muxer: str, stream: Any, is_own_kind: bool) -> str | None:
    """Its own if that can be kept. None leaves the choice to FFmpeg."""
    import av

    own = {"opus": "libopus", "vorbis": ""}.get(name := stream.codec.canonical_name, name)
    with contextlib.suppress(ValueError):
        if is_own_kind and not av.Codec(own, "w").experimental:
            return own
    if muxer not in _PCM:
        return _CODECS.get(muxer)
    depths = {"s32": "s24", "flt": "f32", "dbl": "f64"} if _is_exact(stream) else {}
    return f"pcm_{depths.get(stream.format.packed.name, 's16')}{_PCM[muxer]}"


def _measured_rate(origin: Origin) -> int:
    with origin.open() as source:
        stream = source.streams.audio[origin.number]
        some = [*itertools.islice(source.demux(stream), 20000)]
        seconds = float(sum(packet.duration or 0 for packet in some) * stream.time_base)
        return round(8 * sum(packet.size for packet in some) / seconds) if seconds else 0


def _add_sound(output: Any, codec: str, stream: Any, track: Track, channels: int) -> Any:
    """A codec that lacks the rate gets 48 kHz, as does Opus where its delay would be misread."""
    import av

    able, rate = av.Codec(codec, "w"), track.sample_rate
    is_misread = codec == "libopus" and output.format.name not in ("ogg", "opus")
    rate = 48000 if is_misread or rate not in (able.audio_rates or [rate]) else rate
    layout = f"{channels}c" if channels <= 8 else f"{channels} channels"
    sound = output.add_stream(codec, rate, layout=layout)
    if able.lossless:
        is_deep = _is_exact(stream) and stream.format.bits > 16
        deep_enough = [x for x in able.audio_formats or () if x.bits > 16 or not is_deep]
        sound.format = min(deep_enough, key=lambda x: x.bits, default=sound.format)
    elif track.origin and able.id == stream.codec.id:
        own = stream.bit_rate or _measured_rate(track.origin)
        sound.bit_rate = own * channels // stream.channels
    else:
        sound.bit_rate = min(_BITS_A_SECOND, 4 * rate) * channels
    return carry.labelled(sound, stream)


@contextlib.contextmanager
def _encoding(output: Any, sound: Any, rate: int, others: Iterator[Any]) -> Iterator[Write]:
    import av

    done = 0

    def write(block: Block) -> None:
        nonlocal done
        for piece in (block[at : at + rate] for at in range(0, len(block), rate)):
            samples = np.float32(piece).reshape(1, -1)
            frame = av.AudioFrame.from_ndarray(samples, "flt", sound.layout.name)
            frame.sample_rate, frame.pts = rate, done
            frame.time_base, done = fractions.Fraction(1, rate), done + len(piece)
            for packet in others:
                seconds = (packet.pts or 0) * packet.time_base
                output.mux(packet)
                if seconds * rate > done:
                    break
            output.mux(sound.encode(frame))

    yield write
    output.mux(sound.encode(None))
    for packet in others:
        output.mux(packet)


@contextlib.contextmanager
def _in_place(file: IO[bytes], source: Any, track: Track, path: Path) -> Iterator[Write]:
    """All but the samples is copied, so even chunks that FFmpeg does not know are kept."""
    import av

    stream = source.streams.audio[0]
    with path.open("rb") as stored:
        file.write(stored.read(next(source.demux()).pos))
        with av.open(file, "w", stream.codec.name.removeprefix("pcm_")) as raw:
            sound = _add_sound(raw, stream.codec.name, stream, track, track.channels)
            with _encoding(raw, sound, track.sample_rate, iter(())) as write:
                yield write
        stored.seek(file.tell())
        shutil.copyfileobj(stored, file)


@contextlib.contextmanager
def _by_libsndfile(
    file: IO[bytes], kind: str, source: Any, rate: int, channels: int
) -> Iterator[Write]:
    """For Vorbis, and for old formats, which PyAV cannot write."""
    with soundfile.SoundFile(file, "w", rate, channels, format=kind) as sound:
        for key, value in carry.tags(source).items() if kind == "OGG" else ():
            if key.lower() in ("title", "artist", "album", "comment", "date", "genre", "copyright"):
                setattr(sound, key.lower(), value)

        def write(block: Block) -> None:
            # Its Vorbis encoder overflows the stack on large writes.
            for at in range(0, len(block), rate):
                sound.write(block[at : at + rate])

        yield write


@contextlib.contextmanager
def _writer(
    path: Path, file: IO[bytes], source: Any, track: Track, channels: int
) -> Iterator[Write]:
    import av

    assert track.origin
    muxer, suffix = output_format(path), path.suffix.lower()
    stream, kinds = source.streams.audio[track.origin.number], source.format.name.split(",")
    is_own_kind = muxer in kinds if muxer in _PCM else suffix == track.origin.suffix
    codec = _codec(muxer, stream, is_own_kind)
    if (
        track.origin.holds_plain_samples
        and suffix == track.origin.suffix
        and (is_own_kind or muxer.isupper())
        and channels == track.channels
    ):
        with _in_place(file, source, track, track.origin.path) as write:
            yield write
        return
    is_long = track.frames * channels * max(stream.format.bytes, 2) > _MOST_BYTES
    if is_long and (muxer.isupper() or muxer in ("aiff", "au")):
        raise InputError(f"{path}: its format cannot hold over 2 GB: use .wav or .flac")
    if muxer.isupper() or codec == "vorbis":
        with _by_libsndfile(file, muxer.upper(), source, track.sample_rate, channels) as write:
            yield write
        return

    tags = carry.tags(source)
    options = {
        "rf64": "always" if is_long or suffix == ".rf64" else "never" if track.frames else "auto",
        "fflags": "+bitexact" if muxer == "wav" else "+autobsf",
        "write_bext": str(int("time_reference" in tags)),
        # Left to itself, FFmpeg would move everything by the encoder's delay.
        "avoid_negative_ts": "disabled" if muxer in ("mp4", "mov") else "auto",
        "movflags": "use_metadata_tags" if any("." in key for key in tags) else "0",
    }
    options |= {"brand": f"{suffix[1:].upper()} "} if suffix in (".m4a", ".m4b") else {}
    allow_unused_options()
    with av.open(file, "w", muxer, container_options=options) as output:
        output.metadata.update(tags)
        output.set_chapters(source.chapters())
        copies = {}
        for other in source.streams:
            if other.index == stream.index:
                sound = _add_sound(
                    output, codec or output.default_audio_codec, stream, track, channels
                )
            elif carry.is_cover(other) and muxer == "matroska":
                name, kind = (other.metadata.get(key) for key in ("filename", "mimetype"))
                with track.origin.open() as again:
                    picture = bytes(next(again.demux(again.streams[other.index])))
                output.add_attachment(
                    name or "cover", kind or f"image/{other.codec.name.removeprefix('m')}", picture
                )
            elif is_own_kind or suffix in _WITH_PICTURES or carry.is_cover(other):
                copies[other.index] = carry.add_copy(output, other)
        with _encoding(output, sound, track.sample_rate, carry.packets(source, copies)) as write:
            yield write


@contextlib.contextmanager
def recording_writer(
    path: Path, track: Track, channels: int, say: Callable[[str], None]
) -> Iterator[Write]:
    """Yields `write(block)`, for the track's new sound. The file appears when the block ends well.

    `say` is then told of what was clipped, and of what could not be carried.
    """
    import av

    assert track.origin
    clipped = 0
    with track.origin.open() as source:
        stream, before = source.streams.audio[track.origin.number], carry.contents(source)
        own_codec, muxer = stream.codec.canonical_name, output_format(path)
        is_float = muxer in _PCM and own_codec.startswith("pcm_f")

        def checked(block: Block) -> None:
            nonlocal clipped
            clipped += 0 if is_float else int(np.count_nonzero(abs(block) > 1.001))
            write(block if is_float else block.clip(-1, 1))
            check()

        try:
            with (
                atomic_file(path) as (file, check),
                _writer(path, file, source, track, channels) as write,
            ):
                yield checked
        except (av.FFmpegError, soundfile.SoundFileError) as error:
            raise InputError(
                f"{path}: cannot write {channels} channel(s): {first_line(error)}"
            ) from error

    after = collections.Counter(["audio track"])
    with contextlib.suppress(InputError), opened(str(path), path) as written:
        after = carry.contents(written)
        if path.suffix.lower() == track.origin.suffix:
            before[f"codec {own_codec}"] = all(
                x.codec.canonical_name != own_codec for x in written.streams.audio
            )
    before["other channel"] = track.channels - channels
    if lost := [name + f" ({count})" * (count > 1) for name, count in (before - after).items()]:
        say(f"notice: {path} lacks the recording's {', '.join(lost)}")
    if clipped:
        say(f"warning: {clipped} samples were over full scale, and are clipped in {path}")
