"""The clock. Rounds are interleaved, so that a busy machine slows all contenders alike."""

import time
from collections.abc import Callable, Hashable, Mapping
from typing import TypeVar

import numpy as np
from jaxtyping import Float

Table = list[list[str]]
Name = TypeVar("Name", bound=Hashable)


def timed(function: Callable[[], object]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def against(
    yardstick: Callable[[], float], runs: Mapping[Name, Callable[[], object]], rounds: int
) -> dict[Name, Float[np.ndarray, " 2"]]:
    """Each run's median seconds, and its median time over the yardstick's just before it."""
    pairs = np.array([[(yardstick(), timed(run)) for run in runs.values()] for _ in range(rounds)])
    figures = np.median(np.stack([pairs[..., 1], pairs[..., 1] / pairs[..., 0]], axis=-1), axis=0)
    return dict(zip(runs, figures, strict=True))
