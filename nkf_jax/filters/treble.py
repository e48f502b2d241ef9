"""A plain filter for the bins above the learned one's, at a small share of its cost.

Each bin has a Kalman filter with one variance p for all its taps. With the levels of reference and
microphone, and R the recent error power:

    p = decay p + wander |h|² + renewal mic_level / ref_level
    k = p x* / (p |x|² + R),   h += k e,   p = p (1 - p |x|² / (p |x|² + R) / taps)

Its output is then suppressed by the gain that the learned filter's highest bins gave their prior
error, which is near 1 under a voice.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nkf_jax.dsp.planes import Planes
from nkf_jax.filters.audible import OnSpectra, joined_bins
from nkf_jax.filters.averages import TINY, ratio, root, smooth
from nkf_jax.filters.layout import Layout
from nkf_jax.filters.protocol import Frame, Internals, Output, Params, for_each

_GUIDING_SHARE = 0.25
"""Of the learned filter's bins, at their top."""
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


def _step(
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
    restraint = root(jnp.minimum(ratio(_LOUDEST_PREDICTION * mic_recent + TINY, echo.power()), 1.0))
    prior_error = mic - echo.scale(restraint)
    error_power = smooth(old.error_power, prior_error.power(), _ERROR_MEMORY**pace)
    step_size = ratio(variance, variance * ref_power + error_power)
    gain = x.conj().scale(step_size)
    echo_path = old.echo_path.scale(restraint) + gain * prior_error
    taken = step_size * ref_power
    variance = variance * (1 - taken / taps)
    new = Bin(x, echo_path, variance, error_power, mic_recent, ref_level, mic_level)
    return new, prior_error.scale(1 - taken), Internals(echo_path, gain, prior_error)


def with_treble(
    filter_: OnSpectra, learned: int, layout: Layout, taps: int, pace: float
) -> OnSpectra:
    """`filter_` was built for the first `learned` of the layout's bins, and traces."""
    low, high = np.s_[..., :learned], np.s_[..., learned:]
    guide = np.s_[int((1 - _GUIDING_SHARE) * learned) : learned]

    def init() -> tuple[object, Bin]:
        zeros = Planes.zeros(taps * layout.ref_channels)
        return filter_.init(), for_each(
            Bin(zeros, zeros, *[jnp.zeros(())] * 5), layout.bins - learned
        )

    def step(params: Params, state: tuple, frame: Frame[Planes]) -> tuple[tuple, Output[Planes]]:
        lower = frame._replace(ref=frame.ref.at(low), mic=frame.mic.at(low))
        inner, output = filter_.step(params, state[0], lower)
        one_bin = layout.over_bins(lambda *values: _step(pace, *values))
        bins, out, seen = one_bin({}, state[1], frame.ref.at(high), frame.mic.at(high))
        assert output.internals
        assert output.internals.prior_error
        left = jnp.sum(output.suppressed.at(guide).power())
        error = jnp.sum(output.internals.prior_error.at(guide).power())
        suppressed = out.scale(root(jnp.minimum(ratio(left + TINY, error), 1.0)))
        upper = Output(out, suppressed)
        if not layout.traces:
            output = output._replace(internals=None)
        else:
            share = root(ratio(suppressed.power(), seen.prior_error.power()))
            nothing = jax.tree.map(
                lambda x: x[..., :1].repeat(len(share), -1) * 0, output.internals
            )
            rows = len(nothing.gain.re) - len(seen.gain.re)
            path, gain = (x.map(lambda part: jnp.pad(part, ((0, rows), (0, 0)))) for x in seen[:2])
            upper = upper._replace(
                internals=Internals(path, gain, seen.prior_error, nothing.covariance, share)
            )
        return (inner, bins), joined_bins(output, upper)

    return filter_._replace(init=init, step=step, disturb=None)
