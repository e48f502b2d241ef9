"""Built-in signals, so that tests and demos need no data."""

import numpy as np
from jaxtyping import Float

from nkf_jax.filters.protocol import BASE_RATE

SPEECH_RMS = 0.06
"""About the level of LibriSpeech."""


def rms(signal: Float[np.ndarray, " samples"]) -> float:
    """Never zero, so that it is safe to divide by."""
    return float(np.sqrt(np.mean(np.square(signal, dtype=np.float64)))) + 1e-12


def _syllable(rng: np.random.Generator, pitch: float) -> Float[np.ndarray, " samples"]:
    samples = 256 * int(rng.integers(6, 20))
    voiced = rng.random() < 0.8
    source = rng.standard_normal(samples)
    frequencies = np.fft.rfftfreq(samples, 1 / BASE_RATE)
    if voiced:
        first, last = rng.uniform(0.8, 1.25, 2)
        cycles = np.cumsum(pitch * np.geomspace(first, last, samples)) / BASE_RATE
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
            pieces.append(np.zeros(int(rng.uniform(0.05, 0.3) * BASE_RATE)))
    signal = np.concatenate(pieces)[:samples]
    signal = signal / rms(signal) + 0.005 * rng.standard_normal(samples)
    return (SPEECH_RMS * signal).astype(np.float32)


def coloured_noise(rng: np.random.Generator, samples: int) -> Float[np.ndarray, " samples"]:
    """Steady noise, between white and brown."""
    size = 1 << (samples - 1).bit_length()
    frequencies = np.fft.rfftfreq(size, 1 / BASE_RATE).astype(np.float32)
    spectrum = rng.standard_normal(2 * len(frequencies), np.float32).view(np.complex64)
    shape = (frequencies + rng.uniform(30, 300)) ** -rng.uniform(0, 1.2)
    return np.fft.irfft(spectrum * shape, size)[:samples]
