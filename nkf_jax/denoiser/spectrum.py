"""What the denoiser hears of one frame. Every feature is a ratio, so no level matters."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nkf_jax.denoiser.mel import MelBands
from nkf_jax.dsp import stft
from nkf_jax.dsp.planes import Planes
from nkf_jax.filters.averages import inverse_root, ratio, root, smooth
from nkf_jax.filters.layout import CONFIG_RATE
from nkf_jax.filters.levels import Level, follow_level, no_level

PER_BAND, PER_BIN = 9, 6
_PITCH_HERTZ = 60, 500
_FAINTEST = 1e-9
"""Of the frame's mean power. Below it, an empty band and a quiet one are alike."""
_MEAN_MEMORY, _RECENT_MEMORY, _FLOOR_RISE = 0.984, 0.6, 1.012


class Spectrum(NamedTuple):
    """What needs no memory."""

    peakiness: Float[Array, " bins"]
    """The log of a bin's power over its band's."""
    comb: Float[Array, " bins"]
    """Positive where the frame's pitch would put a harmonic."""
    band_energy: Float[Array, " bands"]
    band_ratios: Float[Array, "ratios bands"]


class History(NamedTuple):
    level: Level
    band_mean: Float[Array, " bands"]
    band_recent: Float[Array, " bands"]
    noise_floor: Float[Array, " bands"]
    """These three are of logs."""
    recent_peakiness: Float[Array, " bins"]
    mean_peakiness: Float[Array, " bins"]


def _log(power: Array) -> Array:
    return 0.25 * jnp.log(jnp.clip(power, 1e-7, 1e4))


def neighbours(x: Float[Array, " bins"], distance: int) -> tuple[Array, Array]:
    """The values so many bins below and above."""
    padded = jnp.pad(x, distance)
    return padded[: len(x)], padded[2 * distance :]


def _comb(magnitude: Float[Array, " bins"], hertz: np.ndarray) -> Float[Array, " bins"]:
    """Under 4 kHz: the whitened spectrum, with only the peaks of its autocorrelation left."""
    size, half = len(hertz), len(hertz) // 2
    weighted = (magnitude[: half + 1] - 1) / (1 + (hertz[: half + 1] / 2000) ** 4)
    correlation = stft.irfft(Planes(weighted, 0 * weighted), size)
    seconds = np.minimum(np.arange(size), size - np.arange(size)) / (CONFIG_RATE / 2)
    is_period = (seconds >= 1 / _PITCH_HERTZ[1]) & (seconds <= 1 / _PITCH_HERTZ[0])
    peaks = jnp.maximum(correlation * is_period.astype(np.float32), 0.0) ** 2
    peaks = peaks**2 * inverse_root(jnp.sum(peaks**2) + 1e-10)
    return jnp.pad(jnp.tanh(25 * stft.rfft(peaks).re[:half]), (0, size - half))


def measure(bands: MelBands, echo: Planes, out: Planes) -> Spectrum:
    """From the echo that the canceller removed, and its output."""
    power = out.power() + _FAINTEST * jnp.mean(out.power())
    above = out.map(lambda part: neighbours(part, 1)[1])
    # Its phase says when in the frame the sound came, and its size how brief that was.
    timing = out * above.conj()
    energy, removed, mic, early, late = bands.pool(
        jnp.stack([power, echo.power(), (echo + out).power(), *timing])
    )
    relative = ratio(power, bands.to_bins(energy[None])[0])
    peakiness, comb = _log(relative + 1e-3), _comb(root(relative), bands.hertz)
    flatness, harmonicity = bands.pool(jnp.stack([peakiness, comb * root(relative)]))
    ratios = [
        _log(ratio(energy, mic) + 1e-4),
        _log(1 + ratio(removed, energy)),
        *(jnp.clip(2 * ratio(part, energy), -3, 3) for part in (early, late)),
        3 * flatness,
        harmonicity,
    ]
    return Spectrum(peakiness, comb, energy, jnp.stack(ratios))


def no_history(bands: MelBands) -> History:
    in_bands, in_bins = jnp.zeros(bands.count), jnp.zeros(len(bands.hertz))
    return History(no_level(), in_bands, in_bands, in_bands, in_bins, in_bins)


def extract_features(
    old: History, now: Spectrum, pace: float
) -> tuple[History, Float[Array, "per_band bands"], Float[Array, "per_bin bins"]]:
    level = follow_level(old.level, jnp.mean(now.band_energy), pace)
    loudness = _log(ratio(now.band_energy, level.power))
    # The memories are of loudness against the level, and so move with it.
    shift = _log(ratio(old.level.power, level.power))
    started = old.level.heard_for(4)

    def follow(average: Array, memory: float) -> Array:
        return jnp.where(started, smooth(average + shift, loudness, memory**pace), loudness)

    mean, recent = follow(old.band_mean, _MEAN_MEMORY), follow(old.band_recent, _RECENT_MEMORY)
    risen = old.noise_floor + shift + 0.25 * pace * float(np.log(_FLOOR_RISE))
    floor = jnp.where(started, jnp.minimum(risen, recent), recent)
    per_band = jnp.stack([loudness + 1, loudness - mean, loudness - floor])

    peakiness = now.peakiness
    per_bin = [
        peakiness,
        *(0.5 * jnp.add(*neighbours(peakiness, distance)) for distance in (1, 2)),
        old.recent_peakiness,
        old.mean_peakiness,
        0.5 * now.comb,
    ]
    new = History(
        level,
        mean,
        recent,
        floor,
        recent_peakiness=smooth(old.recent_peakiness, peakiness, 0.5**pace),
        mean_peakiness=smooth(old.mean_peakiness, peakiness, _MEAN_MEMORY**pace),
    )
    return new, jnp.concatenate([per_band, now.band_ratios]), jnp.stack(per_bin)
