"""Voices that read speech lacks: singing, cries, long turns, and talkers near and far."""

import numpy as np
import scipy.ndimage

from nkf_jax.data import effects, noises
from nkf_jax.data.rooms import direct_and_tail
from nkf_jax.data.scenes import convolve, decibels
from nkf_jax.data.simulator import Draw
from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.dsp.signals import rms
from nkf_jax.files.samples import Signal, fit_length, resample

_VOWEL, _CYCLE = 512, 8192
_ROOM_TRIES = 3


def _vowel(rng: np.random.Generator, speech: Signal) -> Signal:
    """The spectral envelope of one of the loud moments."""
    frames = speech[: len(speech) // _VOWEL * _VOWEL].reshape(-1, _VOWEL)
    frame = frames[rng.choice(np.argsort(frames.std(axis=1))[-(len(frames) // 4 + 1) :])]
    power = abs(np.fft.rfft(frame * np.hanning(_VOWEL))) ** 2
    return np.sqrt(scipy.ndimage.gaussian_filter1d(power, 3) + 1e-12)


def _note(rng: np.random.Generator, samples: int, pitch: float, vowel: Signal) -> Signal:
    time, hertz = np.arange(samples) / SCENE_RATE, np.fft.rfftfreq(_VOWEL, 1 / SCENE_RATE)
    vibrato = rng.choice([0, rng.uniform(0, 0.07)]) * np.sin(2 * np.pi * rng.uniform(4, 11) * time)
    # No throat holds a pitch as a machine does.
    unsteady = sum(
        rng.uniform(0.3, 1) * size * effects.slow_curve(rng, samples, seconds)
        for size, seconds in ((0.004, 0.015), (0.009, 0.12), (0.015, 0.6))
    )
    bend = vibrato + unsteady + rng.normal(0, 0.08) * np.exp(-time / rng.uniform(0.02, 0.15))
    partials = pitch * np.arange(1, int(7200 / pitch) + 1)
    # A higher voice may come from a smaller throat, whose formants are higher too.
    levels = np.interp(partials / rng.uniform(1, 1.1 + pitch / 1000), hertz, vowel)
    levels = levels * np.exp(rng.normal(0, 0.4, len(levels))) * partials ** rng.uniform(-1, 1.2)
    phases = np.exp(2j * np.pi * rng.random(len(levels)))
    cycle = np.fft.irfft(np.r_[0, levels * phases], _CYCLE)
    tone = cycle[(np.cumsum(pitch * np.exp(bend)) / SCENE_RATE % 1 * _CYCLE).astype(int)]
    shape = np.interp(np.fft.rfftfreq(_CYCLE, 1 / SCENE_RATE), hertz, vowel) ** 0.5
    breath = np.resize(np.fft.irfft(np.fft.rfft(rng.standard_normal(_CYCLE)) * shape), samples)
    sound = tone / rms(tone) + breath / rms(breath) * decibels(rng, (-48, -18))
    swell = np.exp(0.25 * effects.slow_curve(rng, samples, 0.3) + rng.normal(0, 3) * vibrato)
    return sound * swell * np.minimum(np.minimum(time, time[::-1]) / rng.uniform(0.015, 0.09), 1)


def sung(rng: np.random.Generator, speech: Signal) -> Signal:
    """The talker's vowels, on held notes. Most are high, since speech has the low ones."""
    pitch, notes = rng.uniform(130, 1300), list[Signal]()
    while sum(map(len, notes)) < len(speech):
        samples = int(np.exp(rng.uniform(-1.5, 1.1)) * SCENE_RATE)
        notes.append(_note(rng, samples, pitch, _vowel(rng, speech)))
        notes.append(np.zeros(int((rng.random() < 0.25) * rng.uniform(0, 0.6) * SCENE_RATE)))
        pitch = np.clip(pitch * 2 ** (rng.integers(-4, 5) / 12), 100, 1400)
    return np.concatenate(notes)[: len(speech)]


def high_voice(draw: Draw, speech: Signal) -> Signal:
    """At some point, the talker begins to sing or to shriek."""
    rng = draw.rng
    if rng.random() < 0.7:
        high = sung(rng, speech)
    else:
        speed = rng.choice([1.5, 2, 2.7, 3.5])
        fast = draw.sources.speech(rng, round(draw.samples * speed))
        high = fit_length(resample(fast, SCENE_RATE * speed, SCENE_RATE), draw.samples)
    at = int(max(rng.uniform(-0.3, 0.6), 0) * draw.samples)
    return np.r_[speech[:at], high[at:] / rms(high) * decibels(rng, (-6, 8))]


def long_turns(rng: np.random.Generator, samples: int) -> Signal:
    """A gain: silence for up to 12 s, and turns that are each at their own level.

    Many are as soft as a distant talker, or the level alone would tell the two apart.
    """
    gain, start = np.zeros(samples, np.float32), int(max(rng.uniform(-3, 5), 0) * SCENE_RATE)
    level = 1.0
    while start < samples:
        length = int(rng.uniform(0.5, 6) * SCENE_RATE)
        ramp = np.minimum(np.minimum(np.arange(length), np.arange(length)[::-1]) / 300, 1)
        gain[start : start + length] = level * ramp[: samples - start]
        start += length + int(np.exp(rng.uniform(-1.2, 2.5)) * SCENE_RATE)
        level = decibels(rng, (-19, -5) if rng.random() < 0.4 else (-5, 4))
    return gain


def placed(draw: Draw, sound: Signal, direct_db: tuple[float, float]) -> Signal:
    """In a room, with so much more direct than reverberant sound.

    A response that has that by nature is preferred: a real close talker is more reverberant in the
    bass than a distant one whose tail is turned down.
    """
    for _ in range(_ROOM_TRIES):
        direct, tail, over = direct_and_tail(response := draw.room())
        if direct_db[0] <= 20 * np.log10(over) <= direct_db[1]:
            return convolve(sound, response)
    response = np.r_[direct, tail * over / decibels(draw.rng, direct_db)]
    return convolve(sound, response / np.linalg.norm(response))


def close_talker(draw: Draw, voice: Signal) -> Signal:
    heard = placed(draw, voice, (7, 24))
    if draw.happens("talker_moves"):
        share = np.clip(0.5 + effects.slow_curve(draw.rng, draw.samples, 2.0), 0, 1)
        heard = share * heard + (1 - share) * placed(draw, voice, (5, 20))
    return heard


def other_talkers(draw: Draw) -> Signal:
    """One to three, across the room. A television is coloured and compressed."""
    rng, total = draw.rng, np.zeros(draw.samples)
    for _ in range(rng.choice([1, 2, 3], p=[0.7, 0.2, 0.1])):
        sound = noises.equalised(rng, draw.talker("near_music"), 3, rng.normal(0, 1))
        sound = sound / rms(sound)
        if draw.happens("television"):
            if draw.sources.music and rng.random() < 0.5:
                music = draw.sources.music(rng, draw.samples)
                sound = sound + music / rms(music) * decibels(rng, (-20, 0))
            sound = effects.colour(rng, effects.compression(rng, sound))
        sound = placed(draw, sound / rms(sound), (-12, 3.5))
        total += draw.apply(sound, others_pause=effects.pauses) * decibels(rng, (-5, 0))
    return total
