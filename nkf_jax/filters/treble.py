"""A plain filter for the bins above the learned one's, at a small share of its cost.

Each bin has a Kalman filter with one variance p for all its taps. With the levels of reference and
microphone, and R the recent error power:

    p = decay p + wander |h|² + renewal mic_level / ref_level
    k = p x* / (p |x|² + R),   h += k e,   p = p (1 - p |x|² / (p |x|² + R) / taps)
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nkf_jax.dsp.planes import Planes
from nkf_jax.filters.averages import TINY, gain_down_to, ratio, smooth
from nkf_jax.filters.protocol import Internals, Params

_DECAY, _WANDER, _RENEWAL = 0.99, 1e-4, 2e-3
_ERROR_MEMORY, _LEVEL_MEMORY = 0.5, 0.99
_LOUDEST_PREDICTION = 8.0
"""Of the microphone's recent power. A path that predicts more is scaled down: with no treble to
learn from, it has fitted the noise, and would turn a click into a burst."""


class Bin(NamedTuple):
    ref_taps: Planes
    echo_path: Planes
    variance: Float[Array, ""]
    error_power: Float[Array, ""]
    mic_recent: Float[Array, ""]
    ref_level: Float[Array, ""]
    mic_level: Float[Array, ""]


def init(taps: int) -> Bin:
    return Bin(Planes.zeros(taps), Planes.zeros(taps), *[jnp.zeros(())] * 5)


def step(
    pace: float, _: Params, old: Bin, ref: Planes, mic: Planes
) -> tuple[Bin, Planes, Internals]:
    newest = ref.map(jnp.ravel).unstack()
    x = Planes.stack([*newest, *old.ref_taps.unstack()[: -len(newest)]])
    taps, ref_power = len(x.re), jnp.sum(x.power())
    ref_level = smooth(old.ref_level, ref_power, _LEVEL_MEMORY**pace)
    mic_level = smooth(old.mic_level, mic.power(), _LEVEL_MEMORY**pace)
    # Capped, so that the path outlasts a pause in which only the microphone has a level.
    largest = ratio(old.error_power + mic.power(), ref_power)
    drift = _WANDER * jnp.sum(old.echo_path.power()) + _RENEWAL * ratio(mic_level, ref_level)
    variance = jnp.minimum(_DECAY**pace * old.variance + pace * drift, 1e6 * largest)

    mic_recent = smooth(old.mic_recent, mic.power(), _ERROR_MEMORY**pace)
    echo = x.dot(old.echo_path)
    restraint = gain_down_to(_LOUDEST_PREDICTION * mic_recent + TINY, echo.power())
    prior_error = mic - echo.scale(restraint)
    error_power = smooth(old.error_power, prior_error.power(), _ERROR_MEMORY**pace)
    step_size = ratio(variance, variance * ref_power + error_power)
    gain = x.conj().scale(step_size)
    echo_path = old.echo_path.scale(restraint) + gain * prior_error
    taken = step_size * ref_power
    variance = variance * (1 - taken / taps)
    new = Bin(x, echo_path, variance, error_power, mic_recent, ref_level, mic_level)
    return new, prior_error.scale(1 - taken), Internals(echo_path, gain, prior_error)
