"""What many streams cost one another, on one thread and on two."""

import contextlib
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from nkf_jax import Stream
from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.evaluation.benchmark.timing import timed
from nkf_jax.files.samples import Signal

_CHUNK = SCENE_RATE // 50
_SETTLING, _TIMED = 3 * SCENE_RATE, SCENE_RATE // 2
_ROUNDS = 3


def _unpin() -> None:
    """The benchmark is held to one core, and a thread inherits that."""
    with contextlib.suppress(AttributeError, OSError):
        os.sched_setaffinity(0, range(os.cpu_count() or 1))


def crowding(
    fresh: Callable[[], Stream], ref: Signal, mic: Signal, count: int
) -> tuple[float, float]:
    """With 20 ms chunks in turn: the time that each of `count` streams takes over one alone, and
    how many two threads serve over one. They are timed once they have found their delay."""

    def feed(streams: Sequence[Stream], start: int, stop: int, size: int = _CHUNK) -> None:
        for at in range(start, min(stop, len(mic)), size):
            for stream in streams:
                stream.process(ref[at : at + size], mic[at : at + size])

    alone, halves = fresh(), [[fresh() for _ in range(-(-count // 2))] for _ in range(2)]
    streams, times = halves[0] + halves[1], []
    start = min(_SETTLING, len(mic) // 2)
    span = min(_TIMED, (len(mic) - start) // (2 * _ROUNDS))
    feed([alone, *streams], 0, start, start)
    with ThreadPoolExecutor(2, initializer=_unpin) as pool:
        for at in range(start, start + 2 * _ROUNDS * span, 2 * span):
            first, second = (at, at + span), (at + span, at + 2 * span)
            one = timed(lambda: feed([alone], first[0], second[1])) / 2  # noqa: B023
            in_turn = timed(lambda: feed(streams, *first))  # noqa: B023
            shared = timed(lambda: [*pool.map(lambda some: feed(some, *second), halves)])  # noqa: B023
            times.append((in_turn / len(streams) / one, in_turn / shared))
    many, threads = np.median(times, axis=0)
    return float(many), float(threads)
