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
from jaxtyping import Array, Complex, Float

from nkf_jax.dsp.planes import Planes
from nkf_jax.filters.averages import TINY, smooth
from nkf_jax.filters.protocol import Filter, Frame, Layout, Output, Params


class State(NamedTuple):
    last_block: Float[Array, " hop"]
    ref_spectra: Planes
    echo_path: Planes
    variance: Float[Array, "partitions bins"]
    noise_power: Float[Array, " bins"]


def _power(z: Complex[Array, "*shape"]) -> Float[Array, "*shape"]:
    return z.real**2 + z.imag**2


def build(
    layout: Layout,
    partitions: int = 4,
    transition: float = 0.9998,
    initial_variance: float = 0.3,
    noise_memory: float = 0.3,
    noise_weight: float = 0.5,
    floor: float = 3.0,
) -> Filter:
    hop = layout.hop

    def init() -> State:
        spectra = Planes.zeros(partitions, hop + 1)
        variance = jnp.full(spectra.re.shape, initial_variance, jnp.float32)
        return State(jnp.zeros(hop), spectra, spectra, variance, jnp.zeros(hop + 1))

    def step(params: Params, state: State, frame: Frame) -> tuple[State, Output]:
        newest = jnp.fft.rfft(jnp.concatenate([state.last_block, frame.ref]))
        ref_spectra = jnp.concatenate([newest[None], state.ref_spectra.to_complex()[:-1]])
        echo_path = state.echo_path.to_complex()

        def error(echo_path: Complex[Array, "partitions bins"]) -> Float[Array, " hop"]:
            return frame.mic - jnp.fft.irfft((ref_spectra * echo_path).sum(axis=0))[hop:]

        prior_error = jnp.fft.rfft(jnp.pad(error(echo_path), (hop, 0)))
        noise_power = smooth(state.noise_power, _power(prior_error), noise_memory)
        ref_power = _power(ref_spectra)
        error_variance = (state.variance * ref_power).sum(axis=0) + noise_weight * noise_power
        step_size = state.variance / (error_variance[None] + TINY)
        change = jnp.fft.irfft(step_size * ref_spectra.conj() * prior_error[None])
        # Half of each response must stay zero, or the convolution would be circular.
        echo_path += jnp.fft.rfft(change[:, :hop], 2 * hop)
        variance = transition**2 * (1 - 0.5 * step_size * ref_power) * state.variance
        variance += (1 - transition**2) * (_power(echo_path) + floor)
        out = error(echo_path)
        state = State(
            frame.ref,
            Planes.of(ref_spectra),
            Planes.of(transition * echo_path),
            variance,
            noise_power,
        )
        return state, Output(out, out)

    return Filter(init, step)
