"""Reads audio files, with one-line errors: users' recordings whole, and excerpts of corpora."""

import contextlib
import math
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile

from nkf_jax.errors import InputError, first_line
from nkf_jax.files.containers import audio_tracks
from nkf_jax.files.samples import Block, Signal, resample
from nkf_jax.files.tracks import Track


def _checked(name: str, blocks: Iterator[Block], sample_rate: int) -> Iterator[Block]:
    position = 0
    for block in blocks:
        if not np.isfinite(block).all():
            seconds = (position + np.argmin(np.isfinite(block).all(1))) / sample_rate
            raise InputError(f"{name}: non-finite sample at {seconds:.2f} s")
        position += len(block)
        yield block
    if not position:
        raise InputError(f"{name}: holds no samples")


@contextlib.contextmanager
def open_tracks(path: Path) -> Iterator[list[Track]]:
    """Opens a file or a pipe by its content, whatever its name. `-` is standard input."""
    name, suffix = str(path), path.suffix.lower()
    with contextlib.ExitStack() as stack:
        try:
            with open(os.dup(0) if name == "-" else path, "rb") as file:
                if name == "-" or not path.is_file():
                    path = Path(stack.enter_context(tempfile.TemporaryDirectory()), "piped")
                    with path.open("wb") as copy:
                        shutil.copyfileobj(file, copy)
        except OSError as error:
            raise InputError(f"{name}: cannot read: {first_line(error)}") from error
        if not path.stat().st_size:
            raise InputError(f"{name}: the file is empty")
        tracks = audio_tracks(name, path, suffix)
        yield [x._replace(blocks=_checked(name, x.blocks, x.sample_rate)) for x in tracks]


def read_excerpt(path: Path, sample_rate: int, samples: int, position: float) -> Signal:
    """About `samples` of the first channel, from `position` (0 to 1) of the possible starts."""
    with (
        contextlib.suppress(soundfile.SoundFileError),
        soundfile.SoundFile(os.fsencode(path)) as sound,
    ):
        wanted = math.ceil(samples * sound.samplerate / sample_rate) + 8
        sound.seek(int(position * max(sound.frames - wanted, 0)))
        if len(block := sound.read(wanted, "float32", True)) and np.isfinite(block).all():
            return resample(block[:, 0], sound.samplerate, sample_rate)
    # It is in another format, or has a fault to be named.
    whole = read_mono(path, sample_rate)
    return whole[int(position * max(len(whole) - samples, 0)) :][:samples]


def read_block(path: Path, sample_rate: int) -> Block:
    """All of the first track."""
    with open_tracks(path) as (track, *_):
        return resample(np.concatenate(list(track.blocks)), track.sample_rate, sample_rate)


def read_mono(path: Path, sample_rate: int) -> Signal:
    return read_block(path, sample_rate).mean(axis=1)
