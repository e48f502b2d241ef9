"""The aligner's sizes, and the correlation that all its parts read."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from nkf_jax.dsp.planes import Planes
from nkf_jax.dsp.stft import irfft
from nkf_jax.filters.layout import Layout

MAX_DELAY_SECONDS = 2.56
WINDOW_SECONDS = 1.04
"""The stretch of delays that is searched finely at any one time."""
_BLOCK_SECONDS = 0.032
_SEARCH_RATE = 8000


class Geometry(NamedTuple):
    """A frame is two blocks. Partition p holds the delays around p blocks.

    Delays within the aligner are counted in *lags*, at about 8 kHz. A block has `bins` of them.
    """

    sample_rate: int
    block: int
    bins: int
    partitions: int
    """In the window."""
    all_partitions: int

    @property
    def seconds(self) -> float:
        return self.block / self.sample_rate

    @property
    def lag_samples(self) -> int:
        return self.block // self.bins

    @property
    def longest_delay(self) -> int:
        """In samples."""
        return self.all_partitions * self.block

    @property
    def offsets(self) -> Float[np.ndarray, " lags"]:
        """Of each value of a correlation from its partition's centre."""
        return np.arange(-self.bins, self.bins, dtype=np.float32)

    def lags(self, seconds: float) -> float:
        return seconds * self.sample_rate / self.lag_samples

    def partition_of(self, lag: Float[Array, ""]) -> Float[Array, ""]:
        return jnp.clip(jnp.floor(lag / self.bins + 0.5), 0, self.partitions - 1)


def make_geometry(layout: Layout) -> Geometry:
    """A block is a whole number of the model's hops."""
    block = layout.hop * max(round(_BLOCK_SECONDS / layout.hop_seconds), 1)
    most = max(round(layout.sample_rate / _SEARCH_RATE), 1)
    bins = block // next(factor for factor in range(most, 0, -1) if block % factor == 0)
    counts = (
        math.ceil(x * layout.sample_rate / block) for x in (WINDOW_SECONDS, MAX_DELAY_SECONDS)
    )
    return Geometry(layout.sample_rate, block, bins, *counts)


def row(rows: Planes, number: Float[Array, ""]) -> Planes:
    index = number.astype(jnp.int32)
    return rows.map(lambda part: lax.dynamic_index_in_dim(part, index, keepdims=False))


def correlation(geometry: Geometry, cross: Planes) -> Float[Array, " lags"]:
    """At `geometry.offsets`. A cross-spectrum of fewer bins gives a smoother one."""
    whole = cross.map(lambda part: jnp.pad(part, (0, geometry.bins + 1 - len(part))))
    circular = irfft(whole, 2 * geometry.bins)
    return jnp.concatenate([circular[geometry.bins :], circular[: geometry.bins]])


def first_where(condition: Array, places: Float[Array | np.ndarray, " count"]) -> Float[Array, ""]:
    """The least of `places` that meets the condition, and otherwise the last."""
    return jnp.min(jnp.where(condition, places, places[-1]))
