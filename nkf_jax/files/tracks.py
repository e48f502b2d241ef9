"""One audio track of a file."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import soxr

from nkf_jax.files.samples import Block, with_channels


class Origin(NamedTuple):
    """Where a track is stored, so that all around it can be written again."""

    open: Callable[[], contextlib.AbstractContextManager[Any]]
    """Gives a PyAV container."""
    path: Path
    suffix: str
    """Of the name that the user gave. A pipe has been copied to a file."""
    number: int
    """Among the audio tracks."""
    holds_plain_samples: bool = False
    """Whether they lie in one piece, which is as long as the header says."""


class Track(NamedTuple):
    sample_rate: int
    channels: int
    frames: int
    """An estimate."""
    blocks: Iterator[Block]
    origin: Origin | None = None
    warnings: tuple[str, ...] = ()


def resampled(blocks: Iterable[Block], rate: int, new_rate: int, channels: int) -> Iterator[Block]:
    if rate == new_rate:
        yield from blocks
        return
    resampler = soxr.ResampleStream(rate, new_rate, channels)
    yield from map(resampler.resample_chunk, blocks)
    yield resampler.resample_chunk(np.zeros((0, channels), np.float32), last=True)


def conformed(pieces: Iterable[tuple[int, Block]], rate: int, channels: int) -> Iterator[Block]:
    """Each piece has a rate of its own. Joined files may differ in that and in channels."""
    for own_rate, run in itertools.groupby(pieces, lambda piece: piece[0]):
        blocks = (with_channels(block, channels) for _, block in run)
        yield from resampled(blocks, own_rate, rate, channels)
