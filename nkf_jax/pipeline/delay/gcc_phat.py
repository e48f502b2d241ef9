"""From a block of both signals to their whitened spectra, and a history of the reference's."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from nkf_jax.dsp import stft
from nkf_jax.dsp.planes import Planes
from nkf_jax.filters.averages import TINY, smooth
from nkf_jax.pipeline.delay.geometry import Geometry

_SPAN = 4
"""Of the low-pass filter, in decimated samples."""
_LEAK = 0.05
"""This much of what lies above 4 kHz folds down, so that such a sound can be found too."""
_LOWEST_HERTZ = 60


class Spectra(NamedTuple):
    undecimated: Float[Array, "2 overlap"]
    history: Float[Array, "2 bins"]
    levels: Float[Array, "2 bins"]
    ring: Planes
    """The reference's whitened spectra, newest first. Each is there twice, so that any stretch of
    them lies in one piece."""
    newest: Float[Array, ""]


class Latest(NamedTuple):
    """The reference is the first row, and the microphone the second."""

    spectra: Planes
    powers: Float[Array, "2 bins"]
    ref: Planes
    mic: Planes
    """These two are whitened."""


def init(geometry: Geometry) -> Spectra:
    return Spectra(
        undecimated=jnp.zeros((2, (_SPAN - 1) * geometry.lag_samples)),
        history=jnp.zeros((2, geometry.bins)),
        levels=jnp.zeros((2, geometry.bins)),
        ring=Planes.zeros(2 * geometry.all_partitions * geometry.bins),
        newest=jnp.zeros(()),
    )


def _decimated(geometry: Geometry, signals: Float[Array, "2 samples"]) -> Float[Array, "2 bins"]:
    factor, length = geometry.lag_samples, _SPAN * geometry.lag_samples
    offsets = np.arange(length) - length // 2
    taps = np.sinc(offsets / factor) * np.hamming(length + 1)[:-1] / factor + _LEAK * (offsets == 0)
    phases = signals.reshape(2, -1, factor).swapaxes(1, 2)
    parts = (phases * taps.astype(np.float32).reshape(_SPAN, 1, factor, 1)[i] for i in range(_SPAN))
    shifted = (part.sum(axis=1)[:, i : i + geometry.bins] for i, part in enumerate(parts))
    return functools.reduce(jnp.add, shifted)


def past(geometry: Geometry, state: Spectra, first: Float[Array, ""], count: int) -> Planes:
    """The reference's spectra in so many partitions from `first` on, shaped (count, bins)."""
    place, size = state.newest + first, count * geometry.bins
    wrapped = place >= geometry.all_partitions
    start = (jnp.where(wrapped, place - geometry.all_partitions, place) * geometry.bins).astype(
        jnp.int32
    )

    def read(ring: Array) -> Array:
        return lax.dynamic_slice_in_dim(ring, start, size, allow_negative_indices=False)

    return state.ring.map(read).map(lambda x: x.reshape(count, -1))


def analyse(
    geometry: Geometry, old: Spectra, block: Float[Array, "2 block"]
) -> tuple[Spectra, Latest]:
    signals = jnp.concatenate([old.undecimated, block], axis=1)
    history, spectra = stft.analyse(old.history, _decimated(geometry, signals))
    audible = np.arange(geometry.bins)[None] > 2 * geometry.seconds * _LOWEST_HERTZ
    spectra = spectra.at(np.s_[:, : geometry.bins]).map(lambda x: jnp.where(audible, x, 0.0))
    powers = spectra.power()
    levels = smooth(old.levels, powers, 0.99)
    # The phase transform, softened: frames and bins far below the usual level count for less.
    floors = 0.05 * levels + 1e-4 * powers.mean(axis=1, keepdims=True) + TINY
    ref, mic = spectra.scale(lax.rsqrt(powers + floors)).unstack()
    state = old._replace(undecimated=signals[:, geometry.block :], history=history, levels=levels)
    return state, Latest(spectra, powers, ref, mic)


def remember(geometry: Geometry, state: Spectra, ref: Planes) -> Spectra:
    count, ring = geometry.all_partitions, state.ring
    newest = jnp.where(state.newest > 0, state.newest, count) - 1
    for place in (newest, newest + count):
        start = (place * geometry.bins).astype(jnp.int32)
        update = functools.partial(
            lax.dynamic_update_slice_in_dim, start_index=start, axis=0, allow_negative_indices=False
        )
        ring = Planes._make(map(update, ring, ref))
    return state._replace(ring=ring, newest=newest)
