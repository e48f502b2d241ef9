"""From a block of both signals to their whitened cross-spectrum in every partition."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from nkf_jax.dsp import stft
from nkf_jax.dsp.planes import Planes
from nkf_jax.filters.averages import TINY, smooth
from nkf_jax.pipeline.aligner.geometry import Geometry

_SPAN = 4
"""Of the low-pass filter, in decimated samples."""
_LEAK = 0.05
"""This much of what lies above 4 kHz folds down, so that such a sound can be found too."""
_LOWEST_HERTZ = 60


class Spectra(NamedTuple):
    undecimated: Float[Array, "2 overlap"]
    history: Float[Array, "2 bins"]
    levels: Float[Array, "2 bins"]
    ref_spectra: Planes
    """Whitened, and shaped (partitions, bins), newest first."""


def init(geometry: Geometry) -> Spectra:
    return Spectra(
        undecimated=jnp.zeros((2, (_SPAN - 1) * geometry.lag_samples)),
        history=jnp.zeros((2, geometry.bins)),
        levels=jnp.zeros((2, geometry.bins)),
        ref_spectra=Planes.zeros(geometry.partitions, geometry.bins),
    )


def _decimated(geometry: Geometry, signals: Float[Array, "2 samples"]) -> Float[Array, "2 bins"]:
    factor, length = geometry.lag_samples, _SPAN * geometry.lag_samples
    offsets = np.arange(length) - length // 2
    taps = np.sinc(offsets / factor) * np.hamming(length + 1)[:-1] / factor + _LEAK * (offsets == 0)
    phases = signals.reshape(2, -1, factor).swapaxes(1, 2)
    parts = (phases * taps.astype(np.float32).reshape(_SPAN, 1, factor, 1)[i] for i in range(_SPAN))
    shifted = (part.sum(axis=1)[:, i : i + geometry.bins] for i, part in enumerate(parts))
    return functools.reduce(jnp.add, shifted)


def step(
    geometry: Geometry, old: Spectra, block: Float[Array, "2 block"]
) -> tuple[Spectra, Float[Array, "2 bins"], Planes]:
    """Also returns both power spectra, and the cross-spectra."""
    signals = jnp.concatenate([old.undecimated, block], axis=1)
    history, spectra = stft.analyse(old.history, _decimated(geometry, signals))
    spectra = spectra.at(np.s_[:, : geometry.bins])
    audible = np.arange(geometry.bins)[None] > 2 * geometry.seconds * _LOWEST_HERTZ
    powers = spectra.power() * audible
    levels = smooth(old.levels, powers, 0.99)
    # The phase transform, softened: frames and bins far below the usual level count for less.
    floors = 0.05 * levels + 1e-4 * powers.mean(axis=1, keepdims=True) + TINY
    ref, mic = spectra.scale(lax.rsqrt(powers + floors) * audible).unstack()
    ref_spectra = Planes.stack([ref, *old.ref_spectra.unstack()[:-1]])
    cross = mic.spread(geometry.partitions) * ref_spectra.conj()
    return Spectra(signals[:, geometry.block :], history, levels, ref_spectra), powers, cross
