"""What two loudspeakers are given to play."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from nkf_jax.data.scenes import convolve, decibels
from nkf_jax.dsp.signals import rms
from nkf_jax.files.samples import Signal


def picked_up_twice(
    talkers: tuple[Signal, Signal], room: Callable[[], Signal], change: int
) -> Float[np.ndarray, "2 samples"]:
    """One talker at two microphones, and from the sample `change` on, another somewhere else.

    The channels are then almost wholly correlated, and many pairs of echo paths fit them.
    """
    first, second = (np.stack([convolve(talker, room()) for _ in range(2)]) for talker in talkers)
    return np.concatenate([first[:, :change], second[:, change:]], axis=1)


def stereo_reference(
    rng: np.random.Generator, talker: Callable[[], Signal], room: Callable[[], Signal]
) -> Float[np.ndarray, "2 samples"]:
    first, second, kind = talker(), talker(), rng.random()
    if kind < 0.4:
        ref = np.stack([first, second * decibels(rng, (-10, 3))])
    elif kind < 0.85:
        ref = picked_up_twice((first, second), room, int(rng.integers(len(first))))
    else:
        ref = np.stack([first, first * rng.choice([0, 1, rng.random()])])
    return rng.permutation(ref) * rms(first) / rms(ref.ravel())
