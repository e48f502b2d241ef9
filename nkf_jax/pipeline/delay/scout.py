"""While no echo is heard, a coarse look at all delays says where the fine search's window goes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nkf_jax.dsp.planes import Planes
from nkf_jax.filters.averages import TINY
from nkf_jax.pipeline.delay import gcc_phat
from nkf_jax.pipeline.delay.geometry import Geometry, first_where

_BAND = np.s_[..., 32:96]
"""About 500 to 1500 Hz."""
_MEMORY = 0.96
_ABOVE_CHANCE, _ABOVE_WINDOW = 2.0, 2.5
"""The coherent power over that by chance, and over the best in the window."""
_FRAMES = 5
"""In a row, for which one partition must win."""


class Scout(NamedTuple):
    cross: Planes
    by_chance: Float[Array, " partitions"]
    best: Float[Array, ""]
    frames: Float[Array, ""]
    window: Float[Array, ""]
    """The first partition of the fine search."""


def init(geometry: Geometry) -> Scout:
    cross = Planes.zeros(geometry.all_partitions, geometry.bins).at(_BAND)
    return Scout(cross, jnp.zeros(geometry.all_partitions), *[jnp.zeros(())] * 3)


def step(geometry: Geometry, old: Scout, spectra: gcc_phat.Spectra, mic: Planes) -> Scout:
    count, width = geometry.all_partitions, geometry.partitions
    past = gcc_phat.past(geometry, spectra, jnp.zeros(()), count).at(_BAND)
    fresh = mic.at(_BAND).spread(count) * past.conj()
    cross = old.cross.scale(_MEMORY) + fresh
    by_chance = _MEMORY**2 * old.by_chance + fresh.power().sum(axis=1)
    coherent, numbers = cross.power().sum(axis=1) - by_chance, np.arange(count, dtype=np.float32)
    best = first_where(coherent >= coherent.max(), numbers)
    inside = (numbers >= old.window) & (numbers < old.window + width)
    rival = jnp.maximum(
        _ABOVE_CHANCE * by_chance.max(), _ABOVE_WINDOW * jnp.where(inside, coherent, 0.0).max()
    )
    wins = (coherent.max() > rival + TINY) & (abs(best - old.best) <= 1)
    frames = jnp.where(wins, old.frames + 1, 0.0)
    centred = jnp.where(best < width - 1, 0, jnp.minimum(best - width // 2, count - width))
    return Scout(cross, by_chance, best, frames, jnp.where(frames >= _FRAMES, centred, old.window))
