"""Test sets with no echo: speech in noise, and clean speech that must stay as it is."""

import functools
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict

from nkf_jax.data.corpus import Corpus, speech_source
from nkf_jax.data.sources import SCENE_RATE, SPEECH_RMS, Source
from nkf_jax.dsp.signals import rms
from nkf_jax.errors import InputError
from nkf_jax.evaluation.systems import split_entry
from nkf_jax.evaluation.testsets import Case, Clip, TestSet
from nkf_jax.files.audio import read_mono
from nkf_jax.files.folders import find_audio
from nkf_jax.files.samples import Signal, fit_length

_IN_NOISE = "pesq", "stoi", "dnsmos"
_SAMPLES, _LONGEST_CLEAN = 6 * SCENE_RATE, 12 * SCENE_RATE


def _clip(mic: Signal, voice: Signal) -> Clip:
    return Clip(np.zeros_like(mic), mic, voice=voice)


def _pair(noisy: Path, clean: Path) -> Clip:
    mic = read_mono(noisy, SCENE_RATE)
    return _clip(mic, fit_length(read_mono(clean, SCENE_RATE), len(mic)))


def _pairs(folder: str) -> list[Case]:
    files = {path.with_suffix("").as_posix(): path for path in find_audio(Path(folder))}
    names = [name.removesuffix("_noisy") for name in files if name.endswith("_noisy")]
    if not names or any(f"{name}_clean" not in files for name in names):
        raise InputError(f"noisy.pairs: {folder} must hold an ID_clean beside each ID_noisy")
    paths = {Path(name).name: (files[f"{name}_noisy"], files[f"{name}_clean"]) for name in names}
    return [Case(name, "noisy", functools.partial(_pair, *both)) for name, both in paths.items()]


def _mixed(speech: Source, sounds: Source, snr_db: float, number: int) -> Clip:
    rng = np.random.default_rng((3, number))
    voice, noise = (SPEECH_RMS * x / rms(x) for x in (speech(rng, _SAMPLES), sounds(rng, _SAMPLES)))
    return _clip(voice + 10 ** (-snr_db / 20) * noise, voice)


def _clean(path: Path) -> Clip:
    return _clip(*[read_mono(path, SCENE_RATE)[:_LONGEST_CLEAN]] * 2)


def noisy_sets(config: ConfigDict) -> list[TestSet]:
    sets = [TestSet("noisy", _pairs(config.pairs), False, _IN_NOISE)] if config.pairs else []
    if config.sounds:
        sources = speech_source(config.speech), Corpus.scan(config.sounds)
        make = functools.partial(_mixed, *sources, config.snr_db)
        cases = [
            Case(f"{n:04d}", "sounds", functools.partial(make, n)) for n in range(config.scenes)
        ]
        sets.append(TestSet("sounds", cases, False, _IN_NOISE))
    for name, folder in (split_entry(entry, "noisy.clean") for entry in config.clean):
        files = find_audio(Path(folder))
        files = files[:: -(-len(files) // config.scenes)]
        cases = [Case(path.stem, name, functools.partial(_clean, path)) for path in files]
        sets.append(TestSet(name, cases, False, ("pesq", "level_lost")))
    return sets
