"""The partitioned-block frequency-domain Kalman filter, with overlap-save.

After Kuech, Mabande and Enzner, ICASSP 2014. With reference spectra X_b of the last blocks,
the prior error's spectrum E, and a diagonal covariance P_b for each partition:

    mu_b = P_b / (sum_b P_b |X_b|² + noise_weight E|E|²)
    W_b  = A (W_b + constrain(mu_b X_b* E))
    P_b  = A² (1 - mu_b |X_b|² / 2) P_b + (1 - A²) (|W_b|² + floor)

The output is the posterior error, as for the other Kalman filters. Defaults come from
configs/tune.py.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nkf_jax.dsp.planes import Planes
from nkf_jax.filters import overlap_save
from nkf_jax.filters.averages import ratio, smooth
from nkf_jax.filters.layout import Layout
from nkf_jax.filters.protocol import Filter, Frame, Internals, Output, Params, Takes

TAKES = Takes(spectra=False)


class State(NamedTuple):
    history: overlap_save.History
    echo_path: Planes
    variance: Float[Array, "partitions bins"]
    noise_power: Float[Array, " bins"]


def build(
    layout: Layout,
    partitions: int = 4,
    transition: float = 0.9998,
    initial_variance: float = 0.3,
    noise_memory: float = 0.3,
    noise_weight: float = 0.5,
    floor: float = 3.0,
) -> Filter[State, Frame[Array], Output[Array]]:
    def init() -> State:
        history = overlap_save.no_history(partitions, layout.hop)
        variance = jnp.full(history.spectra.re.shape, initial_variance, jnp.float32)
        return State(history, history.spectra, variance, jnp.zeros(layout.hop + 1))

    def step(params: Params, state: State, frame: Frame[Array]) -> tuple[State, Output[Array]]:
        history = overlap_save.remember(state.history, frame.ref)
        echo = overlap_save.echo_estimate(history, state.echo_path)
        prior_error = overlap_save.block_spectrum(frame.mic - echo)
        noise_power = smooth(state.noise_power, prior_error.power(), noise_memory)
        ref_power = history.spectra.power()
        error_variance = (state.variance * ref_power).sum(axis=0) + noise_weight * noise_power
        step_size = ratio(state.variance, error_variance[None])
        gain = history.spectra.conj().scale(step_size)
        echo_path = state.echo_path + overlap_save.constrain(gain * prior_error.spread(partitions))
        variance = transition**2 * (1 - 0.5 * step_size * ref_power) * state.variance
        variance += (1 - transition**2) * (echo_path.power() + floor)
        out = frame.mic - overlap_save.echo_estimate(history, echo_path)

        state = State(history, echo_path.scale(transition), variance, noise_power)
        if not layout.traces:
            return state, Output(out, out)
        diagonal = jnp.eye(partitions)[..., None] * variance[None]
        seen = Internals(echo_path, gain, prior_error, Planes(diagonal, 0 * diagonal))
        return state, Output(out, out, seen)

    return Filter(init, step)
