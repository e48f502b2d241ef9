"""Segmental echo return loss enhancement, shared by validation, evaluation and the demo."""

import numpy as np
from jaxtyping import Float

SEGMENT = 1024
CAP_DB = 60.0


def erle_curve(
    echo: Float[np.ndarray, " samples"],
    residual: Float[np.ndarray, " samples"],
    segment: int = SEGMENT,
) -> Float[np.ndarray, " segments"]:
    """Echo over residual energy in dB, per segment. NaN where there is no echo to remove."""

    def energy(signal: np.ndarray) -> np.ndarray:
        whole = signal[: len(signal) // segment * segment].astype(np.float64)
        return np.square(whole).reshape(-1, segment).sum(axis=1)

    echo_energy = energy(echo)
    with np.errstate(divide="ignore", invalid="ignore"):
        curve = np.minimum(10 * np.log10(echo_energy / energy(residual)), CAP_DB)
    return np.where(echo_energy > 0, curve, np.nan)


def erle(
    echo: Float[np.ndarray, " samples"],
    residual: Float[np.ndarray, " samples"],
    segment: int = SEGMENT,
) -> float:
    """The mean over segments that hold echo. NaN if none does, or the residual is not finite."""
    curve = erle_curve(echo, residual, segment)
    scored = curve[~np.isnan(curve)]
    return float(scored.mean()) if len(scored) and np.isfinite(residual).all() else float("nan")
