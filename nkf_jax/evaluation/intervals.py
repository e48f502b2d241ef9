"""Means, 95% intervals and paired tests, over scenes and over the seeds of a model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.stats
from jaxtyping import Float

Values = Float[np.ndarray, "seeds scenes"]
"""NaN where there is no score."""


class Estimate(NamedTuple):
    mean: float
    half_width: float
    """NaN for a single scene."""
    p_value: float
    """Two-sided, of a mean of 0."""
    scenes: int


def _estimate(by_scene: np.ndarray, rows: Sequence[np.ndarray]) -> Estimate:
    """Scenes and each row's seeds are independent samples. Their variances add, as Welch's do."""
    if len(by_scene) < 2:
        return Estimate(
            float(by_scene[0]) if len(by_scene) else np.nan, np.nan, np.nan, len(by_scene)
        )
    samples = [by_scene, *(row.mean(axis=1) for row in rows if len(row) > 1)]
    variances, mean = np.array([x.var(ddof=1) / len(x) for x in samples]), float(by_scene.mean())
    if not variances.any():
        return Estimate(mean, 0.0, float(mean == 0), len(by_scene))
    freedom = variances.sum() ** 2 / np.sum(variances**2 / [len(x) - 1 for x in samples])
    error, student = np.sqrt(variances.sum()), scipy.stats.t(freedom)
    p_value = 2 * student.sf(abs(mean) / error)
    return Estimate(mean, float(student.ppf(0.975) * error), float(p_value), len(by_scene))


def pooled(values: Values) -> Estimate:
    """Over the scenes that every seed has a score for."""
    values = values[:, ~np.isnan(values).any(axis=0)]
    return _estimate(values.mean(axis=0), [values])


def paired(values: Values, baseline: Float[np.ndarray, "others scenes"]) -> Estimate:
    """The difference, scene by scene."""
    both = ~np.isnan(np.vstack([values, baseline])).any(axis=0)
    rows = values[:, both], baseline[:, both]
    return _estimate(rows[0].mean(axis=0) - rows[1].mean(axis=0), rows)
