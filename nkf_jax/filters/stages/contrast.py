"""Makes the first few decibels of suppression count twice: gain = gain max(gain, least).

Where the network hesitates, real devices leave more echo than the simulated ones that taught it.
Training leaves this out, so that the networks cannot learn to undo it.
"""

import jax.numpy as jnp

from nkf_jax.filters.stages.chain import Observed, Stage, Suppression


def contrast(decibels: float) -> Stage:
    least = 10 ** (-decibels / 20)

    def step(state: tuple, given: Suppression, _: Observed) -> tuple[tuple, Suppression]:
        return state, given._replace(gain=given.gain * jnp.maximum(given.gain, least))

    return Stage(tuple, step)
