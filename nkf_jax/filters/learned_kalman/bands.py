"""Moves values between bins and a few overlapping bands, even in the square root of frequency."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nkf_jax.filters.protocol import BASE_RATE, Layout
from nkf_jax.networks.layers import matmul


class Bands(NamedTuple):
    pooling: Float[Array | np.ndarray, "scenes bins bands"]
    spreading: Float[Array | np.ndarray, "scenes bands bins"]

    def pool(self, x: Float[Array, "features all_bins"]) -> Float[Array, "scenes features bands"]:
        return matmul(x.reshape(len(x), len(self.pooling), -1).swapaxes(0, 1), self.pooling)

    def spread(self, x: Float[Array, "scenes features bands"]) -> Float[Array, "features all_bins"]:
        return matmul(x, self.spreading).swapaxes(0, 1).reshape(x.shape[1], -1)

    def overall(self, x: Float[Array, " all_bins"]) -> Float[Array, " all_bins"]:
        """Gives every bin the mean over its scene's bands."""
        weights = self.pooling.mean(axis=2)
        means = (x.reshape(weights.shape) * weights).sum(axis=1, keepdims=True)
        return jnp.broadcast_to(means, weights.shape).ravel()


def make_bands(layout: Layout, count: int) -> Bands:
    """Bins above 8 kHz take the top band's context, and add nothing to it.

    A bin counts by the stretch that it stands for, so a sample of bins gives the same means.
    """
    xp = layout.frequencies.__array_namespace__()
    frequencies = layout.frequencies.reshape(layout.scenes, 1, -1)
    pitch = xp.sqrt(xp.minimum(frequencies / (BASE_RATE / 2), 1.0))
    position = (count - 1) * pitch
    centres = np.arange(count, dtype=np.float32).reshape(1, count, 1)
    spreading = xp.maximum(1 - abs(position - centres), 0.0)
    # At 8 kHz the top bands have no bins of their own, and hear the highest there are.
    reachable = xp.minimum(centres, position[..., -1:])
    pooling = xp.maximum(1 - abs(position - reachable), 0.0) * xp.gradient(pitch, axis=2)
    pooling = pooling / (pooling.sum(axis=2, keepdims=True) + 1e-9)
    return Bands(pooling.swapaxes(1, 2), spreading)
