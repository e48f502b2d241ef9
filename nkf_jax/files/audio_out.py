"""Writing audio files whole or not at all."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

import numpy as np
import soundfile
from jaxtyping import Float

from nkf_jax.errors import InputError, first_line
from nkf_jax.files.containers_out import KINDS, container_writer
from nkf_jax.files.samples import Block, Signal, quantise
from nkf_jax.files.storage import atomic_file
from nkf_jax.files.tracks import Picture

_FORMAT_OF = {"AIF": "AIFF", "OGA": "OGG", "OPUS": "OGG", "SPH": "NIST"}
_INTEGER_BITS = {"PCM_S8": 8, "PCM_U8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32}
_FLOATS = ("FLOAT", "DOUBLE")
_NEAREST = {"PCM_S8": "PCM_U8", "PCM_U8": "PCM_S8"} | dict.fromkeys(("PCM_32", *_FLOATS), "PCM_24")
_LONG_FORMATS = "RF64", "W64", "CAF", "FLAC", "OGG", "MP3"
"""The others count their bytes in 32 bits, which some readers take as signed."""
_WRITE_BLOCK = 1 << 15
"""libsndfile's Vorbis encoder overflows the stack on large writes."""


def output_format(path: Path) -> str:
    if path.suffix.lower() in KINDS:
        return KINDS[path.suffix.lower()].format
    suffix = path.suffix[1:].upper()
    container = _FORMAT_OF.get(suffix, suffix or "WAV")
    if container not in soundfile.available_formats() or container in ("RAW", "SD2"):
        raise InputError(f"{path}: unknown audio format {path.suffix}: use .wav, .flac or .mp4")
    return container


def _subtype(path: Path, container: str, wanted: str) -> str:
    """The wanted sample format, or the nearest that the container can hold."""
    if path.suffix.lower() == ".opus":
        return "OPUS"
    # Block codecs would pad the length, and WAV claims to hold MP3 but cannot write it.
    exact = (*_INTEGER_BITS, *_FLOATS, "ULAW", "ALAW", "VORBIS", "OPUS")
    for subtype in (wanted, _NEAREST.get(wanted)):
        if subtype in exact and soundfile.check_format(container, subtype):
            return subtype
    return soundfile.default_subtype(container)


@contextlib.contextmanager
def _sound_writer(
    path: Path, file: IO[bytes], sample_rate: int, channels: int, subtype: str, samples: int
) -> Iterator[Callable[[Block], None]]:
    container = output_format(path)
    subtype = _subtype(path, container, subtype)
    sample_bytes = _INTEGER_BITS.get(subtype, {"DOUBLE": 64, "FLOAT": 32}.get(subtype, 8)) // 8
    most = (2**32 if container == "WAV" else 2**31) - 1024
    if container == "WAV" and samples * channels * sample_bytes > most:
        container = "RF64"

    def require_room(total: int) -> None:
        if container not in _LONG_FORMATS and total * channels * sample_bytes > most:
            raise InputError(
                f"{path}: {container} cannot hold over {most / 2**30:.0f} GB: use .rf64 or .flac"
            )

    require_room(samples)

    def write(block: Float[np.ndarray, "samples channels"]) -> None:
        require_room(sound.frames + len(block))
        if subtype in _INTEGER_BITS:
            block = quantise(block, _INTEGER_BITS[subtype])
        elif subtype not in _FLOATS:
            block = np.clip(block, -1, 1)
        for start in range(0, len(block), _WRITE_BLOCK):
            sound.write(block[start : start + _WRITE_BLOCK])

    try:
        with soundfile.SoundFile(
            file, "w", sample_rate, channels, subtype, format=container
        ) as sound:
            yield write
    except soundfile.SoundFileError as error:
        raise InputError(
            f"{path}: cannot write {channels}-channel {container} at {sample_rate} Hz: "
            f"{first_line(error)}"
        ) from error


@contextlib.contextmanager
def audio_writer(
    path: Path,
    sample_rate: int,
    channels: int,
    subtype: str,
    samples: int = 0,
    picture: Picture | None = None,
) -> Iterator[Callable[[Block], None]]:
    """Yields `write(block)`. The file appears when the block ends well.

    `samples`, the expected length, lets a WAV file that would pass 4 GB be written as RF64,
    and has a format that could not hold it refused at once.
    """
    with (
        atomic_file(path) as (file, check),
        container_writer(path, file, sample_rate, channels, picture)
        if path.suffix.lower() in KINDS
        else _sound_writer(path, file, sample_rate, channels, subtype, samples) as write,
    ):

        def checked(block: Block) -> None:
            write(block)
            check()

        yield checked


def write_whole(path: Path, signal: Signal | Block, sample_rate: int, subtype: str) -> None:
    block = signal.reshape(len(signal), -1)
    with audio_writer(path, sample_rate, block.shape[1], subtype) as write:
        write(block)
