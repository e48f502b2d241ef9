"""The time-frequency-domain Kalman filter: section 2.2 of the paper.

    h = A h,   P = A² P + (1 - A²) E[h hᴴ]
    k = P x* / (xᵀ P x* + E|e|²),   h += k e,   P = (I - k xᵀ) P

Both expectations are leaky averages. `floor` adds to the process noise, so that a filter that
has heard no echo for a long time can still learn one. Defaults come from configs/tune.py.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nkf_jax.dsp.planes import Planes
from nkf_jax.filters import kalman
from nkf_jax.filters.averages import smooth
from nkf_jax.filters.layout import Layout
from nkf_jax.filters.protocol import Filter, Frame, Internals, Output, Params, Takes, for_each

TAKES = Takes(spectra=True)


class BinState(NamedTuple):
    ref_taps: Planes
    echo_path: Planes
    covariance: Planes
    path_moment: Planes
    noise_power: Float[Array, ""]


def build(
    layout: Layout,
    taps: int = 4,
    transition: float = 0.999,
    initial_variance: float = 1.0,
    noise_memory: float = 0.3,
    path_memory: float = 0.99,
    floor: float = 0.3,
) -> Filter[BinState, Frame[Planes], Output[Planes]]:
    def init() -> BinState:
        vector, matrix = Planes.zeros(taps), Planes.zeros(taps, taps)
        covariance = Planes(initial_variance * jnp.eye(taps), matrix.im)
        return for_each(BinState(vector, vector, covariance, matrix, jnp.zeros(())), layout.bins)

    def update(_: Params, state: BinState, ref: Planes, mic: Planes) -> tuple[BinState, Output]:
        ref_taps = Planes.stack([*state.ref_taps.unstack()[1:], ref])
        latest = kalman.self_product(state.echo_path)
        path_moment = state.path_moment.scale(path_memory) + latest.scale(1 - path_memory)
        diagonal = floor * jnp.eye(taps)
        process_noise = Planes(path_moment.re + diagonal, path_moment.im).scale(1 - transition**2)
        covariance = state.covariance.scale(transition**2) + process_noise
        echo_path = state.echo_path.scale(transition)

        prior_error = mic - ref_taps.dot(echo_path)
        noise_power = smooth(state.noise_power, prior_error.power(), noise_memory)
        direction, variance = kalman.project(covariance, ref_taps)
        gain, covariance = kalman.condition(covariance, direction, variance + noise_power)
        echo_path += gain * prior_error
        out = mic - ref_taps.dot(echo_path)

        state = BinState(ref_taps, echo_path, covariance, path_moment, noise_power)
        if not layout.traces:
            return state, Output(out, out)
        path, gain, matrix = (
            x.map(jnp.flip) for x in (echo_path, gain, kalman.transposed(covariance))
        )
        return state, Output(out, out, Internals(path, gain, prior_error, matrix))

    def step(params: Params, state: BinState, frame: Frame[Planes]) -> tuple[BinState, Output]:
        return layout.over_bins(update)(params, state, frame.ref, frame.mic)

    return Filter(init, step)
