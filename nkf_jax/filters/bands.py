"""Moves values between bins and a few overlapping bands."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nkf_jax.filters.layout import CONFIG_RATE, Layout
from nkf_jax.networks.layers import matmul

TOP = CONFIG_RATE / 2
"""Bins above this frequency take the top band's context, and add nothing to it."""

Hertz = Float[Array | np.ndarray, "*shape"]


def root_scale(frequencies: Hertz) -> Hertz:
    return (frequencies / TOP) ** 0.5


def mel_scale(frequencies: Hertz) -> Hertz:
    return frequencies.__array_namespace__().log(1 + frequencies / 700) / float(np.log1p(TOP / 700))


class Bands(NamedTuple):
    """Bands, like bins, lie end to end over the scenes."""

    pooling: Float[Array | np.ndarray, "scenes bins bands"]
    spreading: Float[Array | np.ndarray, "scenes bands bins"]

    def pool(self, x: Float[Array, "features all_bins"]) -> Float[Array, "features all_bands"]:
        if not isinstance(self.pooling, np.ndarray) or len(self.pooling) > 1:
            return _within_scenes(x, self.pooling)
        # Most weights are zero, so each few bands take only the bins that they cover.
        groups = np.split(self.pooling[0], range(8, self.pooling.shape[2], 8), axis=1)
        spans = (slice(*np.flatnonzero(group.any(axis=1))[[0, -1]] + [0, 1]) for group in groups)
        return jnp.hstack([matmul(x[:, s], g[s]) for g, s in zip(groups, spans, strict=True)])

    def to_bins(self, x: Float[Array, "features all_bands"]) -> Float[Array, "features all_bins"]:
        return _within_scenes(x, self.spreading)


def _within_scenes(
    x: Float[Array, "features inputs"], weights: Float[Array | np.ndarray, "scenes rows columns"]
) -> Float[Array, "features outputs"]:
    by_scene = x.reshape(len(x), len(weights), -1).swapaxes(0, 1)
    return matmul(by_scene, weights).swapaxes(0, 1).reshape(len(x), -1)


def scene_means(
    x: Float[Array, "features all_bands"], scenes: int, count: int
) -> Float[Array, "features repeated"]:
    """The mean over each scene's bands, `count` times."""
    means = x.reshape(len(x), scenes, -1).mean(axis=2, keepdims=True)
    return jnp.broadcast_to(means, (len(x), scenes, count)).reshape(len(x), -1)


def make_bands(
    layout: Layout, count: int, scale: Callable[[Hertz], Hertz], sparse: bool = False
) -> Bands:
    """Triangles, evenly spaced on `scale`.

    A bin counts by the stretch that it stands for, so a sample of bins gives the same means.
    A `sparse` sample may have no bin in some band, which then hears its nearest.
    """
    xp = layout.frequencies.__array_namespace__()
    pitch = scale(xp.minimum(layout.frequencies.reshape(layout.scenes, 1, -1), TOP))
    position = (count - 1) * pitch
    centres = np.arange(count, dtype=np.float32).reshape(1, count, 1)
    spreading = xp.maximum(1 - abs(position - centres), 0.0)
    # At 8 kHz the top bands have no bins of their own, and hear the highest there are.
    reachable = xp.minimum(centres, position[..., -1:])
    distance = abs(position - reachable)
    triangles = xp.maximum(1 - distance, 1e-2 / (1 + distance) ** 4 if sparse else 0.0)
    pooling = triangles * xp.gradient(pitch, axis=2)
    pooling = pooling / (pooling.sum(axis=2, keepdims=True) + 1e-9)
    return Bands(pooling.swapaxes(1, 2), spreading)
