"""Proportionate NLMS (Duttweiler, 2000), sample by sample.

    g  = max(|h|, proportion_floor * max|h|), scaled to a mean of 1
    h += step_size * g * x * e / (sum(g * x²) + error_weight * taps * E[e²])

The gains g are renewed once a hop. The error's power in the denominator slows the filter in
double talk, in place of a detector. Defaults come from configs/tune.py.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from nkf_jax.dsp.planes import Planes
from nkf_jax.filters.averages import ratio, smooth
from nkf_jax.filters.layout import CONFIG_RATE, Layout
from nkf_jax.filters.protocol import Filter, Frame, Internals, Output, Params, Takes

TAKES = Takes(spectra=False)


class Estimate(NamedTuple):
    echo_path: Float[Array, " taps"]
    """Oldest first."""
    error_power: Float[Array, ""]


class State(NamedTuple):
    ref_history: Float[Array, " history"]
    estimate: Estimate


def build(
    layout: Layout,
    taps: int = 1024,
    step_size: float = 1.0,
    proportion_floor: float = 0.01,
    error_weight: float = 30.0,
    error_seconds: float = 0.01,
) -> Filter[State, Frame[Array], Output[Array]]:
    taps = round(taps * layout.sample_rate / CONFIG_RATE)
    # At a higher rate there are more updates, on samples that say nothing new.
    step_size *= min(CONFIG_RATE / layout.sample_rate, 1)
    error_memory = 1 - 1 / max(error_seconds * layout.sample_rate, 1)

    def init() -> State:
        return State(jnp.zeros(taps - 1), Estimate(jnp.zeros(taps), jnp.zeros(())))

    def step(params: Params, state: State, frame: Frame) -> tuple[State, Output]:
        ref = jnp.concatenate([state.ref_history, frame.ref])
        size = jnp.abs(state.estimate.echo_path)
        gains = jnp.maximum(size, proportion_floor * jnp.maximum(size.max(), 0.01))
        gains /= gains.mean()

        def gain_for(ref_taps: Float[Array, " taps"], error_power: Float[Array, ""]) -> Array:
            direction = gains * ref_taps
            norm = _dot(direction, ref_taps) + error_weight * taps * error_power
            return ratio(step_size, norm) * direction

        def one_sample(estimate: Estimate, at: Int[Array, ""]) -> tuple[Estimate, Array]:
            ref_taps = lax.dynamic_slice(ref, (at,), (taps,))
            prior_error = frame.mic[at] - _dot(ref_taps, estimate.echo_path)
            error_power = smooth(estimate.error_power, prior_error**2, error_memory)
            echo_path = estimate.echo_path + gain_for(ref_taps, error_power) * prior_error
            return Estimate(echo_path, error_power), prior_error

        estimate, out = lax.scan(one_sample, state.estimate, jnp.arange(layout.hop))
        if not layout.traces:
            return State(ref[layout.hop :], estimate), Output(out, out)
        # One "bin", as of the hop's last sample.
        last = estimate.echo_path[::-1], gain_for(ref[-taps:], estimate.error_power)[::-1], out[-1]
        path, gain, error = (Planes(x[..., None], 0 * x[..., None]) for x in last)
        return State(ref[layout.hop :], estimate), Output(out, out, Internals(path, gain, error))

    return Filter(init, step)


def _dot(a: Float[Array, " taps"], b: Float[Array, " taps"]) -> Float[Array, ""]:
    return jnp.dot(a, b, precision=lax.Precision.HIGHEST)
