"""Reading audio files, with one-line errors."""

import contextlib
import io
import math
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np
import soundfile

from nkf_jax.errors import InputError, first_line
from nkf_jax.files.containers import Track, audio_tracks, container_format
from nkf_jax.files.headers import Spliced, with_true_length
from nkf_jax.files.samples import Block, Signal, resample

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
def _open(path: Path) -> Iterator[soundfile.SoundFile | list[Track]]:
    name = str(path)
    with contextlib.ExitStack() as stack:
        with _naming(name, "cannot read"):
            source: int | Path = os.dup(0) if name == "-" else path
            file: IO[bytes] = stack.enter_context(open(source, "rb"))
            # On Windows a pipe claims that it can seek.
            if not file.seekable() or (name == "-" and sys.platform == "win32"):
                piped, file = file, stack.enter_context(tempfile.TemporaryFile())
                shutil.copyfileobj(piped, file)
            size = file.seek(0, io.SEEK_END)
            if size == 0:
                raise InputError(f"{name}: the file is empty")
            file.seek(0)
            kind, repaired = container_format(file.read(16)), with_true_length(name, file, size)
        sound = None
        if kind in (None, "caf", "ogg"):
            with (
                _naming(name, "not readable as audio"),
                contextlib.suppress(*[soundfile.SoundFileError] * bool(kind)),
            ):
                sound = stack.enter_context(_Sound(repaired or _descriptor(file)))
        yield audio_tracks(name, file, kind) if sound is None and kind else sound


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
    with _open(path) as opened:
        tracks = opened if isinstance(opened, list) else [_sound_track(str(path), opened)]
        yield [_checked(str(path), track) for track in tracks]


def read_excerpt(path: Path, sample_rate: int, samples: int, position: float) -> Signal:
    """About `samples` of the first channel, from `position` (0 to 1) of the possible starts."""
    with _open(path) as opened:
        if isinstance(opened, list):
            whole = read_mono(path, sample_rate)
            return whole[int(position * max(len(whole) - samples, 0)) :][:samples]
        wanted = math.ceil(samples * opened.samplerate / sample_rate) + 8
        start = int(position * max(opened.frames - wanted, 0))
        block = next(_checked(str(path), _sound_track(str(path), opened, start, wanted)).blocks)
        return resample(block[:, 0], opened.samplerate, sample_rate)


def read_block(path: Path, sample_rate: int) -> Block:
    """All of the first track."""
    with open_tracks(path) as (track, *_):
        return resample(np.concatenate(list(track.blocks)), track.sample_rate, sample_rate)


def read_mono(path: Path, sample_rate: int) -> Signal:
    return read_block(path, sample_rate).mean(axis=1)
