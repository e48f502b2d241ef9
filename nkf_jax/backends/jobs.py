"""What a back end is asked to compile. Nothing here needs JAX."""

import hashlib
from typing import NamedTuple

from nkf_jax.runtime.program import Sizes
from nkf_jax.weights.find import ModelFile


class Request(NamedTuple):
    file: ModelFile
    sample_rate: int
    ref_channels: int = 1
    suppress: bool = True
    denoiser: str = ""


Job = Request | Sizes
"""A request stands for its `clean` unit, and sizes for their `track` unit."""


def tracker_for(sizes: Sizes) -> Sizes:
    """Models with the same block share one."""
    return sizes._replace(window=sizes.block, hop=sizes.block, rehearses=0, most_channels=1)


def identity(job: Job) -> tuple:
    """All that its code depends on, but for this package."""
    if isinstance(job, Sizes):
        return tuple(job)
    return hashlib.sha256(job.file.data or job.file.name.encode()).hexdigest(), *job[1:]


def unit_name(job: Job) -> str:
    return "track" if isinstance(job, Sizes) else "clean"
