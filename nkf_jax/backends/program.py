"""What a back end makes of a model. Nothing here needs JAX."""

import ctypes
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nkf_jax.weights.find import ModelFile

Run = Callable[
    [Float[np.ndarray, "rows samples"], Float[np.ndarray, "steps controls"]],
    Float[np.ndarray, "steps outputs"],
]
"""Takes so many steps of a stage, and keeps its state for the next call."""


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


Job = Request | Sizes
"""A request stands for its `clean` stage, and sizes for their `track` stage: see
`nkf_jax.pipeline.stages`."""


class Compiled(NamedTuple):
    sizes: Sizes
    start: Callable[[], Run]
    """Each call gives a fresh state."""
    library: ctypes.CDLL | None = None
