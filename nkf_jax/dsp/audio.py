"""Reading audio files, with one-line errors."""

import contextlib
import io
import math
import os
import shutil
import struct
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np
import soundfile
import soxr
from jaxtyping import Float

from nkf_jax.errors import InputError, first_line

Signal = Float[np.ndarray, " _samples"]
"""One channel. The underscore lets two signals in one signature differ in length."""

SUFFIXES = (
    ".wav", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".aif", ".aiff", ".au", ".caf", ".w64",
    ".rf64", ".sph",
)  # fmt: skip
_UNKNOWN_FRAMES = 2**62
_PLACEHOLDER_BYTES = 0x7F000000
"""Programs that write to a pipe cannot know the size, and put 0 or at least this much."""


def find_audio(folder: Path) -> list[Path]:
    """Searches recursively. Hidden files are left out: macOS leaves `._x.wav` beside `x.wav`."""
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder")
    files = sorted(
        Path(parent, name)
        for parent, _, names in os.walk(folder, followlinks=True)
        for name in names
        if Path(name).suffix.lower() in SUFFIXES and not name.startswith(".")
    )
    if not files:
        raise InputError(f"{folder}: holds no audio files")
    return files


class _Sound(soundfile.SoundFile):
    def seekable(self) -> bool:
        """Keeps soundfile from seeking after every read, which corrupts MP3 decoding."""
        return False


class Reader:
    """An open audio file. Samples come as float32, shaped (samples, channels)."""

    def __init__(self, name: str, sound: soundfile.SoundFile) -> None:
        self.name = name
        self.sound = sound
        self.sample_rate: int = sound.samplerate
        self.channels: int = sound.channels
        self._position = 0

    def seek(self, position: int) -> None:
        with _naming(self.name, "damaged or truncated audio"):
            self._position = self.sound.seek(position)

    def read(self, count: int) -> Float[np.ndarray, "samples channels"]:
        """Fewer than `count` samples mean that the file has ended."""
        with _naming(self.name, "damaged or truncated audio"):
            block = self.sound.read(count, dtype="float32", always_2d=True)
        if not np.isfinite(block).all():
            seconds = (self._position + np.argmin(np.isfinite(block).all(1))) / self.sample_rate
            raise InputError(f"{self.name}: non-finite sample at {seconds:.2f} s")
        self._position += len(block)
        if len(block) < count:
            if self._position == 0:
                raise InputError(f"{self.name}: holds no samples")
            # The length of an MP3 file is only an estimate.
            if self._position < self.sound.frames < _UNKNOWN_FRAMES and self.sound.format != "MP3":
                raise InputError(f"{self.name}: truncated after {self._position} samples")
        return block

    def blocks(self, size: int) -> Iterator[Float[np.ndarray, "samples channels"]]:
        while len(block := self.read(size)):
            yield block


@contextlib.contextmanager
def _naming(name: str, problem: str) -> Iterator[None]:
    try:
        yield
    except (OSError, soundfile.SoundFileError) as error:
        raise InputError(f"{name}: {problem}: {first_line(error)}") from error


@contextlib.contextmanager
def open_audio(path: Path) -> Iterator[Reader]:
    """Opens a file or a pipe by its content, whatever its name. `-` is standard input."""
    name = str(path)
    with contextlib.ExitStack() as stack:
        with _naming(name, "cannot read"):
            source: int | Path = os.dup(0) if name == "-" else path
            file: IO[bytes] = stack.enter_context(open(source, "rb"))
            if not file.seekable():
                file = _spooled(file, stack)
            size = file.seek(0, io.SEEK_END)
            if size == 0:
                raise InputError(f"{name}: the file is empty")
            file = _with_sound_length(name, file, size, stack)
            file.flush()
            os.lseek(file.fileno(), 0, io.SEEK_SET)
        with _naming(name, "not readable as audio"):
            # libsndfile closes the descriptor when it fails, so it gets one of its own.
            sound = stack.enter_context(_Sound(os.dup(file.fileno())))
        yield Reader(name, sound)


def _spooled(file: IO[bytes], stack: contextlib.ExitStack) -> IO[bytes]:
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    shutil.copyfileobj(file, copy)
    return copy


def _with_sound_length(
    name: str, file: IO[bytes], size: int, stack: contextlib.ExitStack
) -> IO[bytes]:
    """Checks the length in a WAV or AIFF header.

    libsndfile reads a truncated file without complaint, and takes a length of 0 literally.
    """
    file.seek(0)
    kind = {b"RIFF": ("<I", b"data"), b"FORM": (">I", b"SSND")}.get(file.read(12)[:4])
    while kind and len(header := file.read(8)) == 8:
        (declared,), start = struct.unpack(kind[0], header[4:]), file.tell()
        if header[:4] != kind[1]:
            file.seek(declared + declared % 2, io.SEEK_CUR)
            continue
        if size - start < declared < _PLACEHOLDER_BYTES:
            raise InputError(f"{name}: truncated: {size - start} of {declared} bytes of audio")
        if declared == 0 and size > start:
            file.seek(0)
            file = _spooled(file, stack)
            file.seek(start - 4)
            file.write(struct.pack(kind[0], min(size - start, 2**32 - 1)))
        break
    return file


def read_excerpt(
    path: Path, sample_rate: int, samples: int, position: float
) -> Float[np.ndarray, " excerpt"]:
    """About `samples` of the first channel, from `position` (0 to 1) of the possible starts."""
    with open_audio(path) as reader:
        wanted = math.ceil(samples * reader.sample_rate / sample_rate) + 8
        reader.seek(int(position * max(reader.sound.frames - wanted, 0)))
        return resample(reader.read(wanted)[:, 0], reader.sample_rate, sample_rate)


def read_mono(path: Path, sample_rate: int) -> Float[np.ndarray, " samples"]:
    with open_audio(path) as reader:
        signal = np.concatenate(list(reader.blocks(1 << 20))).mean(axis=1)
        return resample(signal, reader.sample_rate, sample_rate)


def resample(
    signal: Float[np.ndarray, " samples"], rate: float, new_rate: float
) -> Float[np.ndarray, " resampled"]:
    return signal if rate == new_rate else soxr.resample(signal, rate, new_rate)


def fit_length(signal: Float[np.ndarray, " samples"], length: int) -> Float[np.ndarray, " length"]:
    """Cuts the end, or pads it with zeros."""
    return np.pad(signal[:length], (0, max(length - len(signal), 0)))
