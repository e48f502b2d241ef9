"""What the denoiser and the detector hear of one frame. All are ratios, so no level matters."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nkf_jax.denoiser.mel import MelBands
from nkf_jax.dsp import stft
from nkf_jax.dsp.planes import Planes
from nkf_jax.filters.averages import inverse_root, ratio, root
from nkf_jax.filters.layout import CONFIG_RATE

_LOWEST_PITCH = 60
_FAINTEST = 1e-9
"""Of the frame's mean power. Below it, an empty band and a quiet one are alike."""


class InBands(NamedTuple):
    energy: Float[Array, " bands"]
    ratios: Float[Array, "ratios bands"]


class Spectrum(NamedTuple):
    """What needs no memory."""

    peakiness: Float[Array, " bins"]
    """The log of a bin's power over its band's."""
    comb: Float[Array, " bins"]
    """Positive where the frame's pitch would put a harmonic."""
    bands: InBands


def log(power: Array) -> Array:
    return 0.25 * jnp.log(jnp.clip(power, 1e-7, 1e4))


def under_8_khz(x: Planes, bins: int) -> Planes:
    """At a low rate, the missing bins are silence."""
    return x.map(lambda part: jnp.pad(part[:bins], (0, max(bins - len(part), 0))))


def neighbours(x: Float[Array, " bins"], distance: int) -> tuple[Array, Array]:
    """The values so many bins below and above."""
    padded = jnp.pad(x, distance)
    return padded[: len(x)], padded[2 * distance :]


def _comb(magnitude: Array, hertz: np.ndarray, highest_pitch: float) -> Float[Array, " bins"]:
    """Under 4 kHz: the whitened spectrum, with only the peaks of its autocorrelation left."""
    size, half = len(hertz), len(hertz) // 2
    weighted = (magnitude[: half + 1] - 1) / (1 + (hertz[: half + 1] / 2000) ** 4)
    correlation = stft.irfft(Planes(weighted, 0 * weighted), size)
    seconds = np.minimum(np.arange(size), size - np.arange(size)) / (CONFIG_RATE / 2)
    is_period = (seconds >= 1 / highest_pitch) & (seconds <= 1 / _LOWEST_PITCH)
    peaks = jnp.maximum(correlation * is_period.astype(np.float32), 0.0) ** 2
    peaks = peaks**2 * inverse_root(jnp.sum(peaks**2) + 1e-10)
    return jnp.pad(jnp.tanh(25 * stft.rfft(peaks).re[:half]), (0, size - half))


def measure(bands: MelBands, mic: Planes, out: Planes, highest_pitch: float) -> Spectrum:
    """From the microphone, and what the canceller made of it."""
    power = out.power() + _FAINTEST * jnp.mean(out.power())
    above = out.map(lambda part: neighbours(part, 1)[1])
    # Its phase says when in the frame the sound came, and its size how brief that was.
    timing = out * above.conj()
    energy, removed, heard, early, late = bands.pool(
        jnp.stack([power, (mic - out).power(), mic.power(), *timing])
    )
    relative = ratio(power, bands.to_bins(energy[None])[0])
    peakiness, comb = log(relative + 1e-3), _comb(root(relative), bands.hertz, highest_pitch)
    flatness, harmonicity = bands.pool(jnp.stack([peakiness, comb * root(relative)]))
    ratios = [
        log(ratio(energy, heard) + 1e-4),
        log(1 + ratio(removed, energy)),
        *(jnp.clip(2 * ratio(part, energy), -3, 3) for part in (early, late)),
        3 * flatness,
        harmonicity,
    ]
    return Spectrum(peakiness, comb, InBands(energy, jnp.stack(ratios)))
