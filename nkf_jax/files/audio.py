"""Reading audio files, with one-line errors."""

import contextlib
import io
import math
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np
import soundfile

from nkf_jax.errors import InputError, first_line
from nkf_jax.files import ogg
from nkf_jax.files.containers import audio_tracks
from nkf_jax.files.headers import Spliced, with_true_length
from nkf_jax.files.samples import Block, Signal, resample
from nkf_jax.files.tracks import Track, conformed

_UNKNOWN_FRAMES = 2**62
_BLOCK = 1 << 15


class _Sound(soundfile.SoundFile):
    def seekable(self) -> bool:
        """Keeps soundfile from seeking after every read, which corrupts MP3 decoding."""
        return False


@contextlib.contextmanager
def _naming(name: str, problem: str) -> Iterator[None]:
    try:
        yield
    except (OSError, soundfile.SoundFileError) as error:
        raise InputError(f"{name}: {problem}: {first_line(error)}") from error


def _sound_blocks(name: str, sound: soundfile.SoundFile, start: int, size: int) -> Iterator[Block]:
    with _naming(name, "damaged or truncated audio"):
        position = sound.seek(start) if start else 0
        while len(block := sound.read(size, dtype="float32", always_2d=True)):
            position += len(block)
            yield block
    # The length of an MP3 file is only an estimate.
    if position < sound.frames < _UNKNOWN_FRAMES and sound.format != "MP3":
        raise InputError(f"{name}: truncated after {position} samples")


def _checked(name: str, track: Track) -> Track:
    def blocks() -> Iterator[Block]:
        position = 0
        for block in track.blocks:
            if not np.isfinite(block).all():
                seconds = (position + np.argmin(np.isfinite(block).all(1))) / track.sample_rate
                raise InputError(f"{name}: non-finite sample at {seconds:.2f} s")
            position += len(block)
            yield block
        if not position:
            raise InputError(f"{name}: holds no samples")

    return track._replace(blocks=blocks())


def _sound_track(
    name: str, sound: soundfile.SoundFile, start: int = 0, size: int = _BLOCK
) -> Track:
    frames = sound.frames if sound.frames < _UNKNOWN_FRAMES else 0
    return Track(
        sound.samplerate,
        sound.channels,
        sound.subtype,
        frames,
        _sound_blocks(name, sound, start, size),
    )


@contextlib.contextmanager
def _seekable(path: Path) -> Iterator[tuple[IO[bytes], int]]:
    """The file, or a copy of a pipe, and its size."""
    name = str(path)
    with contextlib.ExitStack() as stack:
        with _naming(name, "cannot read"):
            source: int | Path = os.dup(0) if name == "-" else path
            file: IO[bytes] = stack.enter_context(open(source, "rb"))
            # On Windows a pipe claims that it can seek.
            if not file.seekable() or (name == "-" and sys.platform == "win32"):
                piped, file = file, stack.enter_context(tempfile.TemporaryFile())
                shutil.copyfileobj(piped, file)
            if (size := file.seek(0, io.SEEK_END)) == 0:
                raise InputError(f"{name}: the file is empty")
        yield file, size


def _open_sound(stack: contextlib.ExitStack, source: int | Spliced) -> soundfile.SoundFile | None:
    with contextlib.suppress(soundfile.SoundFileError):
        return stack.enter_context(_Sound(source))
    return None


def _is_mpeg(head: bytes) -> bool:
    """libsndfile believes an MP3's first header, and its decoder prints complaints."""
    in_wav = head[:4] == b"RIFF" and re.search(rb"(?s)fmt ....[\x50\x55]\x00", head)
    return bool(in_wav or re.match(rb"ID3|\xff[\xe0-\xff]", head))


def _link_tracks(stack: contextlib.ExitStack, name: str, link: Spliced) -> list[Track]:
    has_one_stream = link.read(4096).count(b"OggS\0\2") == 1
    link.seek(0)
    sound = _open_sound(stack, link) if has_one_stream else None
    return audio_tracks(name, link) if sound is None else [_sound_track(name, sound)]


def _ogg_tracks(stack: contextlib.ExitStack, name: str, file: IO[bytes], size: int) -> list[Track]:
    first, *later = (Spliced(file, b"", *span) for span in ogg.links(file, size))

    def pieces(number: int, track: Track) -> Iterator[tuple[int, Block]]:
        yield from ((track.sample_rate, block) for block in track.blocks)
        for link in later:
            with contextlib.ExitStack() as own:
                for part in _link_tracks(own, name, Spliced(link))[number : number + 1]:
                    yield from ((part.sample_rate, block) for block in part.blocks)

    return [
        track._replace(blocks=conformed(pieces(number, track), track.sample_rate, track.channels))
        for number, track in enumerate(_link_tracks(stack, name, first))
    ]


def _tracks(stack: contextlib.ExitStack, name: str, file: IO[bytes], size: int) -> list[Track]:
    with _naming(name, "cannot read"):
        head = Spliced(file).read(1024)
        if head[:4] == b"OggS":
            return _ogg_tracks(stack, name, file, size)
        repaired, warnings = with_true_length(name, file, size)
        sound = None if _is_mpeg(head) else _open_sound(stack, repaired or _descriptor(file))
    tracks = audio_tracks(name, repaired or file) if sound is None else [_sound_track(name, sound)]
    return [track._replace(warnings=warnings) for track in tracks]


def _descriptor(file: IO[bytes]) -> int | Spliced:
    """Windows cannot pass one to another library. Elsewhere it is faster than Python's reads."""
    if sys.platform == "win32":
        return Spliced(file)
    os.lseek(file.fileno(), 0, io.SEEK_SET)
    # libsndfile closes the descriptor when it fails, so it gets one of its own.
    return os.dup(file.fileno())


@contextlib.contextmanager
def open_tracks(path: Path) -> Iterator[list[Track]]:
    """Opens a file or a pipe by its content, whatever its name. `-` is standard input."""
    with _seekable(path) as (file, size), contextlib.ExitStack() as stack:
        yield [_checked(str(path), track) for track in _tracks(stack, str(path), file, size)]


def read_excerpt(path: Path, sample_rate: int, samples: int, position: float) -> Signal:
    """About `samples` of the first channel, from `position` (0 to 1) of the possible starts."""
    name = str(path)
    with _seekable(path) as (file, size), contextlib.ExitStack() as stack:
        sound = _open_sound(stack, with_true_length(name, file, size)[0] or _descriptor(file))
        if sound is None:
            whole = read_mono(path, sample_rate)
            return whole[int(position * max(len(whole) - samples, 0)) :][:samples]
        wanted = math.ceil(samples * sound.samplerate / sample_rate) + 8
        start = int(position * max(sound.frames - wanted, 0))
        block = next(_checked(name, _sound_track(name, sound, start, wanted)).blocks)
        return resample(block[:, 0], sound.samplerate, sample_rate)


def read_block(path: Path, sample_rate: int) -> Block:
    """All of the first track."""
    with open_tracks(path) as (track, *_):
        return resample(np.concatenate(list(track.blocks)), track.sample_rate, sample_rate)


def read_mono(path: Path, sample_rate: int) -> Signal:
    return read_block(path, sample_rate).mean(axis=1)
