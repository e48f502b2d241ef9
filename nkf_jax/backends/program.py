"""What a back end makes of a model. Nothing here needs JAX."""

import ctypes
import dataclasses
import hashlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nkf_jax.weights.find import ModelFile


@dataclasses.dataclass(frozen=True)
class Running:
    """A stage with its state. A call takes so many steps, and keeps the state for the next."""

    stage: str
    run: Callable[
        [Float[np.ndarray, "rows samples"], Float[np.ndarray, "steps controls"]],
        Float[np.ndarray, "steps outputs"],
    ]
    state: Callable[[], np.ndarray]
    """Gives a copy."""

    def __call__(self, signals: np.ndarray, controls: np.ndarray) -> np.ndarray:
        return self.run(signals, controls)


class Sizes(NamedTuple):
    """Lengths are in samples."""

    sample_rate: int
    window: int
    hop: int
    block: int
    longest_delay: int
    ref_channels: int
    rehearses: int
    """1 if the model is to hear a recording's opening twice."""

    @property
    def lag(self) -> int:
        return self.window - self.hop

    @property
    def latency(self) -> int:
        return self.window - 1


class Request(NamedTuple):
    file: ModelFile
    sample_rate: int
    ref_channels: int
    suppress: bool
    denoise: float = 0.0
    """The most attenuation in dB. 0 is no denoiser."""


Job = Request | Sizes
"""A request stands for its `clean` stage, and sizes for their `track` stage: see
`nkf_jax.pipeline.stages`."""


def identity(job: Job) -> tuple:
    """All that its code depends on, but for this package."""
    if isinstance(job, Sizes):
        return tuple(job)
    return hashlib.sha256(job.file.data or job.file.name.encode()).hexdigest(), *job[1:]


def stage_name(job: Job) -> str:
    return "track" if isinstance(job, Sizes) else "clean"


class Compiled(NamedTuple):
    sizes: Sizes
    start: Callable[..., Running]
    """From a fresh state, or from the one that it is given."""
    library: ctypes.CDLL | None = None
