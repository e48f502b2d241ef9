"""The one cue that is measured, not decided. Training's scenes measure it the same way."""

from typing import TypeVar

import numpy as np
from jaxtyping import Array

LEAD_SECONDS = 0.096
"""How far ahead of the aligned reference the cue looks, where the delay leaves that much."""

Power = TypeVar("Power", np.ndarray, Array)


def lead_cue(early: Power, aligned: Power) -> Power:
    """From -1 to 1, for 40 dB either way. It warns of an echo that has begun to come sooner."""
    ratio = (early + 1e-4 * aligned + 1e-20) / (aligned + 1e-4 * early + 1e-20)
    return early.__array_namespace__().log(ratio) * float(0.25 / np.log(10))
