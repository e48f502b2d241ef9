"""Built-in signals, so that tests and demos need no data."""

import numpy as np
from jaxtyping import Float

from nkf_jax.data.sources import SCENE_RATE, SPEECH_RMS
from nkf_jax.dsp.signals import rms


def _syllable(rng: np.random.Generator, pitch: float) -> Float[np.ndarray, " samples"]:
    samples = 256 * int(rng.integers(6, 20))
    voiced = rng.random() < 0.8
    source = rng.standard_normal(samples)
    frequencies = np.fft.rfftfreq(samples, 1 / SCENE_RATE)
    if voiced:
        first, last = rng.uniform(0.8, 1.25, 2)
        cycles = np.cumsum(pitch * np.geomspace(first, last, samples)) / SCENE_RATE
        source = np.diff(np.floor(cycles), prepend=0) + 0.02 * source
        formants = rng.uniform([300, 900, 2200, 3300], [800, 2100, 3000, 4500])
        shape = sum(
            level / (1 + 1j * (frequencies - formant) / 90)
            for level, formant in zip([1, 0.4, 0.15, 0.08], formants, strict=True)
        )
    else:
        shape = 1 / (1 + 1j * (frequencies - rng.uniform(2500, 6500)) / 1000)
    sound = np.fft.irfft(np.fft.rfft(source) * shape * frequencies / (frequencies + 60), samples)
    loudness = rng.uniform(0.4, 1.0) * (1.0 if voiced else 0.25)
    return sound / rms(sound) * np.hanning(samples) ** 0.7 * loudness


def speech_like(rng: np.random.Generator, samples: int) -> Float[np.ndarray, " samples"]:
    """Voiced and hissed syllables of one imaginary talker, with pauses and a faint floor."""
    pitch = rng.uniform(90, 240)
    pieces: list[np.ndarray] = []
    while sum(map(len, pieces)) < samples:
        pieces.append(_syllable(rng, pitch))
        if rng.random() < 0.2:
            pieces.append(np.zeros(int(rng.uniform(0.05, 0.3) * SCENE_RATE)))
    signal = np.concatenate(pieces)[:samples]
    signal = signal / rms(signal) + 0.005 * rng.standard_normal(samples)
    return (SPEECH_RMS * signal).astype(np.float32)


def _instrument(rng: np.random.Generator, samples: int, beat: int) -> Float[np.ndarray, " samples"]:
    """Struck or held notes of one timbre and register, or a drum."""
    time = np.arange(beat * int(rng.choice([1, 2, 4, 8])), dtype=np.float32) / SCENE_RATE
    envelope = np.exp(-time / np.exp(rng.uniform(-3, 1))) * np.minimum(time / 0.01, 1)
    envelope *= np.minimum(time[::-1] / 0.02, 1)
    lowest, is_drum = np.exp(rng.uniform(np.log(40), np.log(900))), rng.random() < 0.2
    harmonics = np.arange(1, max(int(SCENE_RATE / 4 / lowest), 2))[: rng.integers(1, 24)]
    levels = rng.random(len(harmonics)) * harmonics ** -rng.uniform(0.7, 2.5)
    cycle = np.fft.irfft(np.concatenate([[0], levels]), 8192).astype(np.float32)
    signal = np.zeros(samples + 2 * len(time), np.float32)
    for start in range(0, samples + len(time), max(beat, len(time) // 3)):
        if rng.random() < 0.8:
            pitch = lowest * 2 ** (int(rng.integers(12)) / 12)
            tone = cycle[(time * pitch % 1 * len(cycle)).astype(int) % len(cycle)]
            sound = coloured_noise(rng, len(time)) * np.exp(-20 * time) if is_drum else tone
            signal[start : start + len(time)] += rng.uniform(0.4, 1) * sound * envelope
    signal = signal[len(time) : len(time) + samples]
    return signal / rms(signal)


def music_like(rng: np.random.Generator, samples: int) -> Float[np.ndarray, " samples"]:
    """A few instruments on one beat, over a faint floor."""
    beat = int(rng.uniform(0.1, 0.4) * SCENE_RATE)
    signal = 0.003 * rng.standard_normal(samples)
    for _ in range(rng.integers(2, 6)):
        signal += _instrument(rng, samples, beat) * 10 ** rng.uniform(-1, 0)
    return (SPEECH_RMS * signal / rms(signal)).astype(np.float32)


def coloured_noise(rng: np.random.Generator, samples: int) -> Float[np.ndarray, " samples"]:
    """Steady noise, between white and brown."""
    size = 1 << (samples - 1).bit_length()
    frequencies = np.fft.rfftfreq(size, 1 / SCENE_RATE).astype(np.float32)
    spectrum = rng.standard_normal(2 * len(frequencies), np.float32).view(np.complex64)
    shape = (frequencies + rng.uniform(30, 300)) ** -rng.uniform(0, 1.2)
    return np.fft.irfft(spectrum * shape, size)[:samples]


def tones(rng: np.random.Generator, samples: int) -> Float[np.ndarray, " samples"]:
    """Chimes, beeps or ringing tones of a few pure partials, with silence between them."""
    signal, start = np.zeros(samples), int(rng.uniform(0, 0.3) * samples)
    pitches = np.exp(rng.uniform(np.log(250), np.log(4500), rng.integers(1, 4)))
    time = np.arange(int(np.exp(rng.uniform(-2.3, 0.9)) * SCENE_RATE)) / SCENE_RATE
    envelope = np.minimum(np.minimum(time, time[::-1]) / 0.005, 1)
    envelope *= np.exp(-time * rng.choice([0, rng.uniform(1, 12)]))
    while start < samples:
        chord = np.sin(2 * np.pi * np.outer(pitches, time)).sum(axis=0) * envelope
        signal[start : start + len(time)] = chord[: samples - start]
        start += len(time) + int(np.exp(rng.uniform(-3, 0.7)) * SCENE_RATE)
        pitches = pitches * 2 ** (rng.choice([0, 0, int(rng.integers(-4, 3))]) / 12) % 7800
    return (SPEECH_RMS * signal / rms(signal)).astype(np.float32)
