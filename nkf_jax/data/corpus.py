"""Sources of audio: folders of files that are read on demand, or a built-in generator."""

import dataclasses
import math
import os
import re
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from nkf_jax.data.sources import SCENE_RATE, Source
from nkf_jax.data.synthetic import speech_like
from nkf_jax.errors import InputError
from nkf_jax.files import audio
from nkf_jax.files.folders import find_audio
from nkf_jax.files.samples import Signal

_BLOCK = 400


def _speaker(path: Path) -> str:
    """LibriSpeech names start with the speaker. Any other file counts as a speaker itself."""
    match = re.fullmatch(r"(\d+)-\d+-\d+", path.stem)
    return match[1] if match else f"{path.parent.name}/{path.stem}"


def dynamic_range_db(signal: Signal) -> float:
    """Its loud moments over its pauses. Digital silence between joined files is no pause."""
    changes = np.diff(signal[: (len(signal) - 1) // _BLOCK * _BLOCK + 1]).reshape(-1, _BLOCK)
    powers = np.square(changes).mean(axis=1)
    if not powers.any():
        return 0.0
    quiet, loud = np.percentile(powers[powers > 0], [4, 95])
    return float(10 * np.log10(loud / quiet))


@dataclasses.dataclass(frozen=True)
class Corpus:
    """A source that holds only paths."""

    files: tuple[Path, ...]

    @staticmethod
    def scan(folder: str) -> "Corpus":
        return Corpus(tuple(find_audio(Path(folder))))

    def pick(self, rng: np.random.Generator) -> Path:
        return self.files[rng.integers(len(self.files))]

    def __call__(self, rng: np.random.Generator, samples: int) -> Signal:
        """A random excerpt. Files that are too short are joined with others."""
        pieces, missing = [], samples
        while missing > 0:
            pieces.append(audio.read_excerpt(self.pick(rng), SCENE_RATE, missing, rng.random()))
            missing -= len(pieces[-1])
        return np.concatenate(pieces)[:samples]

    def split(
        self, validation_share: float, speaker: Callable[[Path], str] = _speaker
    ) -> tuple["Corpus", "Corpus"]:
        """Training and validation parts, which share no speaker."""
        speakers = sorted(
            {speaker(path) for path in self.files},
            key=lambda name: (zlib.crc32(os.fsencode(name)), name),
        )
        if len(speakers) < 2:
            raise InputError(
                f"{self.files[0].parent}: needs at least two speakers or differently named "
                "files, so that one can be set aside for validation"
            )
        count = min(max(math.ceil(validation_share * len(speakers)), 1), len(speakers) - 1)
        held = set(speakers[:count])
        return (
            Corpus(tuple(path for path in self.files if speaker(path) not in held)),
            Corpus(tuple(path for path in self.files if speaker(path) in held)),
        )


def speech_source(folder: str) -> Source:
    return Corpus.scan(folder) if folder else speech_like
