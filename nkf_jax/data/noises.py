"""Noises that recorded collections have few of. Each is a `Source`, at any level."""

from collections.abc import Sequence

import numpy as np
import scipy.fft

from nkf_jax.data import effects
from nkf_jax.data.scenes import decibels
from nkf_jax.data.sources import SCENE_RATE, Source
from nkf_jax.data.synthetic import coloured_noise
from nkf_jax.dsp.signals import rms
from nkf_jax.files.samples import Signal


def equalised(rng: np.random.Generator, signal: Signal, depth_db: float, tilt_db: float) -> Signal:
    """Through a random smooth curve, which also rises by `tilt_db` in each octave."""
    size = scipy.fft.next_fast_len(len(signal) + 256, real=True)
    octaves = np.log2(np.fft.rfftfreq(size, 1 / SCENE_RATE).astype(np.float32) + 40)
    knots = np.linspace(octaves[0], octaves[-1], rng.integers(4, 14))
    levels = depth_db * rng.standard_normal(len(knots)) + tilt_db * (knots - knots.mean())
    gains = np.interp(octaves, knots, 10 ** (levels / 20)).astype(np.float32)
    return scipy.fft.irfft(scipy.fft.rfft(np.float32(signal), size) * gains)[: len(signal)]


def _repeated(cycle: Signal, turns: np.ndarray) -> Signal:
    """One period of a wave, read at so many turns from its start."""
    return cycle[(turns % 1 * len(cycle)).astype(int)]


def hum(rng: np.random.Generator, samples: int) -> Signal:
    """The mains, a motor or a whine: harmonics of a pitch that hardly moves."""
    is_mains = rng.random() < 0.4
    pitch = rng.choice([50, 60, 100, 120]) if is_mains else np.exp(rng.uniform(3.4, 8.3))
    harmonics = np.arange(1, max(int(0.47 * SCENE_RATE / pitch), 2))[: rng.integers(1, 80)]
    levels = rng.random(len(harmonics)) ** 3 * harmonics ** -rng.uniform(0, 1.5)
    cycle = np.fft.irfft(np.r_[0, levels * np.exp(2j * np.pi * rng.random(len(levels)))], 16384)
    wobble = 1 + (not is_mains) * rng.uniform(0, 0.004) * effects.slow_curve(rng, samples, 1.0)
    turns = np.cumsum(pitch * wobble.astype(np.float64)) / SCENE_RATE
    return _repeated(cycle, turns)


def buzz(rng: np.random.Generator, samples: int) -> Signal:
    """A hum that is steady, rich and clean, at the pitch of a voice."""
    pitch = rng.choice([100, 120, rng.uniform(45, 330)], p=[0.1, 0.1, 0.8])
    harmonics = np.arange(1, int(0.47 * SCENE_RATE / pitch))[: rng.integers(3, 50)]
    levels = rng.random(len(harmonics)) ** rng.uniform(0.3, 2) * harmonics ** -rng.uniform(0, 1.3)
    cycle = np.fft.irfft(np.r_[0, levels * np.exp(2j * np.pi * rng.random(len(levels)))], 65536)
    return _repeated(cycle, np.arange(samples) * pitch / SCENE_RATE)


def fan(rng: np.random.Generator, samples: int) -> Signal:
    air, blades = coloured_noise(rng, samples), hum(rng, samples)
    beat = np.sin(2 * np.pi * rng.uniform(3, 40) / SCENE_RATE * np.arange(samples))
    air = air / rms(air) * (1 + rng.uniform(0, 0.3) * beat)
    return air + blades / rms(blades) * decibels(rng, (-25, 0))


def traffic(rng: np.random.Generator, samples: int) -> Signal:
    """Or wind: a roar that swells and fades."""
    swell = rng.uniform(0.1, 0.8) * effects.slow_curve(rng, samples, np.exp(rng.uniform(-2, 1)))
    return coloured_noise(rng, samples) * np.exp(swell)


def _strikes(
    rng: np.random.Generator, samples: int, per_second: float, seconds: float, tilt_db: float
) -> Signal:
    time = np.arange(int(6 * seconds * SCENE_RATE) + 32) / SCENE_RATE
    rise = np.minimum(time / (seconds * rng.uniform(0.01, 0.5)), 1)
    kinds = [
        equalised(rng, rng.standard_normal(len(time)), 7, tilt_db) * rise * np.exp(-time / seconds)
        for _ in range(4)
    ]
    signal = np.zeros(samples + len(time), np.float32)
    for start in rng.integers(samples, size=1 + rng.poisson(per_second * samples / SCENE_RATE)):
        strike = kinds[rng.integers(len(kinds))]
        signal[start : start + len(time)] += strike / rms(strike) * decibels(rng, (-14, 0))
    return signal[:samples]


def clicks(rng: np.random.Generator, samples: int) -> Signal:
    """A mouse, a keyboard or cutlery."""
    return _strikes(rng, samples, np.exp(rng.uniform(-0.5, 2.6)), np.exp(rng.uniform(-7, -4)), 0)


def handling(rng: np.random.Generator, samples: int) -> Signal:
    """Thumps on a microphone's case, and cloth that rubs on it."""
    thumps = _strikes(rng, samples, rng.uniform(0.3, 3), np.exp(rng.uniform(-4.5, -2.3)), -8)
    rubbing = np.maximum(effects.slow_curve(rng, samples, rng.uniform(0.03, 0.4)) - 0.5, 0) ** 2
    rubbing = rubbing * coloured_noise(rng, samples)
    return thumps / rms(thumps) + rubbing / rms(rubbing) * decibels(rng, (-30, 0))


def babble(speech: Source) -> Source:
    """Too many talkers for any to be understood."""

    def draw(rng: np.random.Generator, samples: int) -> Signal:
        talkers = [speech(rng, samples) for _ in range(3)]
        shifts = rng.integers(samples, size=(len(talkers), rng.integers(3, 9)))
        pairs = zip(talkers, shifts, strict=True)
        return np.sum([np.roll(x / rms(x), shift) for x, own in pairs for shift in own], axis=0)

    return draw


def ringing(rng: np.random.Generator, samples: int) -> Signal:
    """A bell, a string or a beep: partials that hold their pitch, and may die away."""
    time, count = np.arange(samples) / SCENE_RATE, rng.integers(1, 16)
    orders = np.arange(1, count + 1) if rng.random() < 0.5 else 1 + 8 * rng.random(count) ** 2
    hertz = np.exp(rng.uniform(4.5, 7.8)) * orders
    levels = rng.random(count) ** 2 * orders ** -rng.uniform(0, 1.5) * (hertz < 0.47 * SCENE_RATE)
    decay = np.outer(np.exp(rng.uniform(-2, 2.5)) * orders ** rng.random(), time)
    waves = np.sin(np.float32(2 * np.pi * np.outer(hertz, time))) * np.exp(-np.float32(decay))
    return np.float32(levels) @ waves


def squeak(rng: np.random.Generator, samples: int) -> Signal:
    """A hinge, a siren or a bird: a pitch that glides, with no vowels to shape it."""
    glide = rng.uniform(0.02, 0.3) * effects.slow_curve(rng, samples, np.exp(rng.uniform(-3, 0)))
    pitch = np.exp(rng.uniform(6.1, 8) + glide)
    orders = np.arange(1, max(int(0.47 * SCENE_RATE / pitch.max()), 1) + 1)
    levels = rng.random(len(orders)) ** 2 * orders ** -rng.uniform(0, 2)
    cycle = np.fft.irfft(np.r_[0, levels], 16384)
    swell = np.exp(rng.random() * effects.slow_curve(rng, samples, np.exp(rng.uniform(-3.5, -1))))
    return swell * _repeated(cycle, np.cumsum(pitch, dtype=float) / SCENE_RATE)


def one_by_one(rng: np.random.Generator, samples: int, sources: Sequence[Source]) -> Signal:
    """Brief sounds with silence between them, as words have. Their peaks are at most 1."""
    signal, start = np.zeros(samples, np.float32), int(rng.uniform(0, 1) * SCENE_RATE)
    while start < samples:
        length = int(rng.uniform(0.2, 2) * SCENE_RATE)
        sound = sources[int(rng.integers(len(sources)))](rng, length)
        sound = equalised(rng, sound, rng.uniform(0, 6), rng.uniform(-3, 1.5))
        ramp = np.minimum(np.minimum(np.arange(length) / 30, np.arange(length)[::-1] / 300), 1)
        sound = sound * ramp * decibels(rng, (-14, 0)) / (np.abs(sound).max() + 1e-20)
        signal[start : start + length] = sound[: samples - start]
        start += length + int(rng.uniform(0.1, 1) * SCENE_RATE)
    return signal
