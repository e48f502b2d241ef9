"""Mel bands for one frame, none of them narrower than a bin."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nkf_jax.filters.bands import TOP, Bands, mel_scale
from nkf_jax.networks.layers import matmul

_BINS_AT_ONCE = 64


class MelBands(NamedTuple):
    hertz: Float[np.ndarray, " bins"]
    triangles: Float[np.ndarray, "bands bins"]

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.triangles)

    def pool(self, x: Float[Array, "features bins"]) -> Float[Array, "features bands"]:
        means = self.triangles / self.triangles.sum(axis=1, keepdims=True)
        return Bands(means.T[None], self.triangles[None]).pool(x)

    def to_bins(self, x: Float[Array, "features bands"]) -> Float[Array, "features bins"]:
        """Interpolates. Each stretch of bins takes only the bands that cover it."""
        parts = np.split(self.triangles, range(_BINS_AT_ONCE, len(self.hertz), _BINS_AT_ONCE), 1)
        spans = (slice(*np.flatnonzero(part.any(axis=1))[[0, -1]] + [0, 1]) for part in parts)
        return jnp.hstack([matmul(x[:, s], p[s]) for p, s in zip(parts, spans, strict=True)])


def _centres(bins: int, count: int) -> Float[np.ndarray, " bands"]:
    places = np.arange(bins)
    pitch = mel_scale(places * TOP / bins)
    centres = [0.0]
    for left in range(count - 1, 0, -1):
        here = np.interp(centres[-1], places, pitch)
        step = (pitch[-1] - here) / left
        centres.append(max(float(np.interp(here + step, pitch, places)), centres[-1] + 1))
    return np.array(centres)


def mel_bands(bins: int, count: int, merged: int = 1) -> MelBands:
    """For so many bins under 8 kHz. Each `merged` neighbouring bands count as one."""
    centres = _centres(bins, count).reshape(-1, merged).mean(axis=1)
    triangles = [np.interp(np.arange(bins), centres, row) for row in np.eye(len(centres))]
    hertz = np.arange(bins, dtype=np.float32) * np.float32(TOP / bins)
    return MelBands(hertz, np.array(triangles, np.float32))
