"""What real devices do to sound. Each effect is a small seeded function on 16 kHz signals."""

from collections.abc import Callable

import numpy as np
import scipy.ndimage
import scipy.signal
import soxr

from nkf_jax.data.scenes import decibels
from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.dsp.signals import rms
from nkf_jax.files.samples import Signal, fit_length

Rng = np.random.Generator
_BLOCK = 128
"""Gains are worked out every 8 ms."""


def _per_sample(values: np.ndarray, samples: int) -> Signal:
    positions = np.linspace(0, samples, len(values))
    return np.interp(np.arange(samples), positions, values).astype(np.float32)


def _envelope(signal: Signal, seconds: float) -> np.ndarray:
    """The smoothed amplitude of each block, relative to the whole signal's."""
    power = np.square(signal[: len(signal) // _BLOCK * _BLOCK]).reshape(-1, _BLOCK).mean(axis=1)
    memory = np.exp(-_BLOCK / SCENE_RATE / seconds)
    return np.sqrt(scipy.signal.lfilter([1 - memory], [1, -memory], power)) / rms(signal)


def _butterworth(signal: Signal, order: int, hertz: float, kind: str) -> Signal:
    sections = scipy.signal.butter(order, hertz, kind, fs=SCENE_RATE, output="sos")
    return scipy.signal.sosfilt(sections, signal)


def slow_curve(rng: Rng, samples: int, seconds: float) -> Signal:
    """A random curve of about unit size that turns every `seconds`."""
    return _per_sample(rng.standard_normal(int(samples / SCENE_RATE / seconds) + 2), samples)


def pauses(rng: Rng, signal: Signal) -> Signal:
    """Turn-taking: spurts and silences of up to a few seconds."""
    turns: list[float] = []
    blocks = len(signal) // _BLOCK + 1
    talking = rng.random() < 0.55
    while len(turns) < blocks:
        seconds = rng.uniform(0.6, 4.0) if talking else rng.uniform(0.2, 2.2)
        turns += [float(talking)] * int(seconds * SCENE_RATE / _BLOCK)
        talking = not talking
    return signal * _per_sample(np.convolve(turns, np.ones(3) / 3, "same")[:blocks], len(signal))


def long_silence(rng: Rng, signal: Signal) -> Signal:
    """One stretch of digital silence, half of the time at the start."""
    length = int(rng.uniform(0.05, 0.7) * len(signal))
    start = rng.integers(len(signal) - length) if rng.random() < 0.5 else 0
    return np.concatenate([signal[:start], np.zeros(length), signal[start + length :]])


def late_start(rng: Rng, signal: Signal) -> Signal:
    """A device that gives digital silence while it opens."""
    return signal * (np.arange(len(signal)) > SCENE_RATE * rng.uniform(0.02, 0.7))


def opening_clicks(rng: Rng, samples: int) -> Signal:
    """What a microphone gives as it is switched on, often just as the far end starts."""
    time, clicks = np.arange(samples) / SCENE_RATE, np.zeros(samples)
    for start in rng.uniform(0, 0.2, rng.integers(1, 4)):
        decay = np.exp(-np.maximum(time - start, 0) / np.exp(rng.uniform(-6, -3)))
        clicks += (time >= start) * decay * rng.standard_normal(samples)
    return _butterworth(clicks, 1, np.exp(rng.uniform(5, 8.9)), "lowpass")


def replies(rng: Rng, signal: Signal) -> Signal:
    """A voice agent: digital silence between replies, each of which starts at full voice."""
    start = int(rng.uniform(0.15, 0.4) * len(signal))
    gap = int(rng.uniform(0.1, 0.45) * len(signal))
    rest = signal[start:]
    rest = rest[np.argmax(np.abs(rest) > rms(signal)) :]
    return fit_length(np.concatenate([signal[:start], np.zeros(gap), rest]), len(signal))


def treble_only(rng: Rng, signal: Signal) -> Signal:
    treble = _butterworth(signal, 8, rng.uniform(1000, 3500), "highpass")
    return treble * rms(signal) / rms(treble)


def band_limit(rng: Rng, signal: Signal) -> Signal:
    return _butterworth(signal, 10, rng.uniform(3300, 7500), "lowpass")


def colour(rng: Rng, signal: Signal) -> Signal:
    """A small transducer: no bass, and a few resonances."""
    cutoff = np.exp(rng.uniform(np.log(50), np.log(700)))
    signal = _butterworth(signal, int(rng.integers(1, 5)), cutoff, "highpass")
    for _ in range(3):
        peak = scipy.signal.iirpeak(rng.uniform(300, 7000), rng.uniform(1.8, 8), fs=SCENE_RATE)
        signal = signal + (decibels(rng, (-10, 14)) - 1) * scipy.signal.lfilter(*peak, signal)
    return signal


def saturation(rng: Rng, signal: Signal) -> Signal:
    """An overdriven amplifier or loudspeaker, from barely to badly."""
    limit = rms(signal) * decibels(rng, (-6, 22))
    x = signal / limit
    x = np.tanh(x) if rng.random() < 0.6 else np.clip(x, -1, 1)
    return limit * (x + rng.uniform(0, 0.3) * x**2 * rng.integers(2))


def rattle(rng: Rng, signal: Signal) -> Signal:
    """A buzzing case: broadband noise that comes with the loud passages."""
    drive = np.maximum(np.abs(signal) - rms(signal) * rng.uniform(0, 1.5), 0)
    buzz = colour(rng, drive * rng.standard_normal(len(signal)))
    return signal + buzz * rms(signal) / rms(buzz) * decibels(rng, (-30, -3))


def volume_step(rng: Rng, signal: Signal) -> Signal:
    at = rng.integers(len(signal))
    return np.concatenate([signal[:at], signal[at:] * decibels(rng, (-15, 15))])


def wandering_gain(rng: Rng, signal: Signal) -> Signal:
    curve = slow_curve(rng, len(signal), rng.uniform(0.15, 1.5))
    return signal * np.exp(rng.uniform(0.02, 0.35) * curve)


def clock_drift(rng: Rng, signal: Signal) -> Signal:
    rate = SCENE_RATE * (1 + rng.laplace(0, 70e-6))
    return fit_length(soxr.resample(signal.astype(np.float32), SCENE_RATE, rate, "LQ"), len(signal))


def slip(rng: Rng, signal: Signal) -> Signal:
    """A buffer underrun: from some moment on, everything comes up to 12 ms later."""
    at = rng.integers(len(signal))
    return np.concatenate([signal[:at], np.zeros(rng.integers(1, 192)), signal[at:]])[: len(signal)]


def rumble(rng: Rng, samples: int) -> Signal:
    noise = _butterworth(rng.standard_normal(samples), 3, rng.uniform(20, 120), "lowpass")
    return noise * np.exp(0.5 * slow_curve(rng, samples, 0.4))


def compressor_gain(rng: Rng, signal: Signal) -> Signal:
    """The gain of a limiter or of automatic gain control."""
    envelope = _envelope(signal, np.exp(rng.uniform(np.log(0.02), np.log(0.8))))
    excess = np.maximum(envelope / decibels(rng, (-15, 3)), 1.0)
    return _per_sample(excess ** -rng.uniform(0.2, 0.9), len(signal))


def compression(rng: Rng, signal: Signal) -> Signal:
    return signal * compressor_gain(rng, signal)


def gate_gain(rng: Rng, signal: Signal) -> Signal:
    """The gain of a noise gate."""
    opening = (_envelope(signal, rng.uniform(0.01, 0.08)) / decibels(rng, (-22, -4))) ** 4
    return _per_sample(np.maximum(opening / (1 + opening), decibels(rng, (-60, -10))), len(signal))


def _masked(
    signals: np.ndarray, window: int, mask: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Applies to each signal one time-frequency gain, worked out from the power of their sum."""
    spectra = scipy.signal.stft(signals.astype(np.float32), nperseg=window)[2]
    gain = mask(np.abs(spectra.sum(axis=0)) ** 2).astype(np.float32)
    return scipy.signal.istft(spectra * gain, nperseg=window)[1][:, : signals.shape[1]]


def spectral_gate(rng: Rng, *signals: Signal) -> tuple[Signal, ...]:
    """A device's own noise suppressor, which turns weak bins of the mixture down."""

    def mask(power: np.ndarray) -> np.ndarray:
        power = scipy.signal.lfilter([0.5], [1, -0.5], power)
        threshold = np.quantile(power, rng.uniform(0.3, 0.85), axis=1, keepdims=True) + 1e-20
        opening = (power / (power + 2 * threshold)) ** rng.uniform(1, 2.5)
        return np.maximum(opening, decibels(rng, (-50, -8)))

    return tuple(_masked(np.stack(signals), int(rng.choice([256, 512])), mask))


def denoising(rng: Rng, signal: Signal) -> Signal:
    return spectral_gate(rng, signal)[0]


def patchy_suppression(rng: Rng, signal: Signal) -> Signal:
    """What a device's own echo suppressor lets through: patches in time and frequency."""

    def mask(power: np.ndarray) -> np.ndarray:
        coarse = rng.standard_normal(
            (rng.integers(4, 24), power.shape[1] // rng.integers(3, 12) + 2)
        )
        field = scipy.ndimage.zoom(coarse, np.divide(power.shape, coarse.shape), order=1)
        return 10 ** (np.minimum(field, 1.0) * rng.uniform(4, 18) / 20)

    return _masked(signal[None], 512, mask)[0]


def ducking(rng: Rng, signal: Signal) -> Signal:
    """A device that turns its echo down, and lets it through in bursts."""
    curve = slow_curve(rng, len(signal), np.exp(rng.uniform(-2.8, -0.5)))
    opening = np.clip(3 * (curve - rng.uniform(-1, 0.8)), 0, 1)
    return signal * decibels(rng, (-45, -12)) ** (1 - opening)


def clipping(rng: Rng, echo: Signal, near: Signal) -> tuple[Signal, ...]:
    """An overloaded microphone. The distortion counts as echo unless the near end causes it."""
    limit = rms(echo + near) * decibels(rng, (-12, 14))
    kept = np.clip(near, -limit, limit)
    return np.clip(echo + near, -limit, limit) - kept, kept


def bass_saturation(rng: Rng, signal: Signal) -> Signal:
    """A small loudspeaker, which is overdriven by bass that it hardly radiates."""
    sections = scipy.signal.butter(4, rng.uniform(120, 350), fs=SCENE_RATE, output="sos")
    bass = scipy.signal.sosfiltfilt(sections, signal)
    limit = rms(bass) * decibels(rng, (-6, 8))
    played = signal - bass + limit * np.tanh(bass / limit)
    return _butterworth(played, 2, rng.uniform(180, 500), "highpass")


def switched_off(rng: Rng, signal: Signal) -> Signal:
    """A loudspeaker that is muted or unplugged, and half of the time comes back."""
    start = rng.uniform(0.2, 0.6) * len(signal)
    end = start + rng.uniform(0.3, 3) * SCENE_RATE if rng.random() < 0.5 else np.inf
    time = np.arange(len(signal))
    return signal * np.clip(np.maximum(start - time, time - end) / rng.uniform(1, 800), 0, 1)


def short_words(rng: Rng, signal: Signal) -> Signal:
    """A word now and then."""
    gate, start = np.zeros(len(signal)), int(rng.uniform(0.1, 0.4) * len(signal))
    while start < len(signal):
        length = int(rng.uniform(0.2, 0.7) * SCENE_RATE)
        ramp = np.minimum(np.minimum(np.arange(length), np.arange(length)[::-1]) / 200, 1)
        gate[start : start + length] = ramp[: len(signal) - start]
        start += length + int(rng.uniform(0.4, 1.8) * SCENE_RATE)
    return signal * gate
