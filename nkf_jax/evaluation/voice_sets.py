"""Test sets in measured rooms: a close user, with or without a distant talker."""

import functools

import numpy as np
from ml_collections import ConfigDict

from nkf_jax.data.corpus import Corpus, speech_source
from nkf_jax.data.rooms import Measured, direct_and_tail
from nkf_jax.data.scenes import convolve
from nkf_jax.data.sources import SCENE_RATE, SPEECH_RMS, Source
from nkf_jax.data.synthetic import coloured_noise
from nkf_jax.dsp.signals import rms
from nkf_jax.errors import InputError
from nkf_jax.evaluation.testsets import Case, Clip, TestSet
from nkf_jax.files.audio import read_mono
from nkf_jax.files.samples import Signal

_SAMPLES, _USER = 12 * SCENE_RATE, slice(2 * SCENE_RATE, 9 * SCENE_RATE)
_CLOSE_DB, _DISTANT_DB = 8, 3
"""Of direct over reverberant sound."""


def _clip(
    speech: Source, rooms: list[Measured], below_db: float, others: bool, number: int
) -> Clip:
    """With no others, the noise takes their level."""
    rng = np.random.default_rng((4, number))

    def heard(sound: Signal, room: Measured) -> Signal:
        return convolve(sound, room(rng, SCENE_RATE))

    voice = np.zeros(_SAMPLES, np.float32)
    voice[_USER] = speech(rng, len(voice[_USER]))
    voice, other = heard(voice, rooms[0]), heard(speech(rng, _SAMPLES), rooms[1])
    noise, voice = coloured_noise(rng, _SAMPLES), voice * SPEECH_RMS / rms(voice[_USER])
    rest = other / rms(other) + 0.05 * noise / rms(noise) if others else noise / rms(noise)
    mic = (voice + SPEECH_RMS * 10 ** (-below_db / 20) * rest).astype(np.float32)
    return Clip(0 * mic, mic, voice=voice, spoken=_USER)


def voice_sets(config: ConfigDict) -> list[TestSet]:
    if config.scenes <= 0:
        return []
    direct = {
        path: 20 * np.log10(direct_and_tail(read_mono(path, SCENE_RATE))[2])
        for path in Corpus.scan(config.rooms).files
    }
    close = tuple(path for path, x in direct.items() if x > _CLOSE_DB)
    distant = tuple(path for path, x in direct.items() if x < _DISTANT_DB)
    if not (close and distant):
        raise InputError(f"voices.rooms: {config.rooms} needs both close and distant responses")
    rooms = [Measured(Corpus(x)) for x in (close, distant)]
    make = functools.partial(_clip, speech_source(config.speech), rooms, config.below_db)
    kinds = (
        ("other talker", True, ("pesq", "wer", "false_interruptions")),
        ("lone talker", False, ("pesq",)),
    )
    return [
        TestSet(
            name,
            [
                Case(f"{n:04d}", name, functools.partial(make, others, n))
                for n in range(config.scenes)
            ],
            False,
            metrics,
        )
        for name, others, metrics in kinds
    ]
