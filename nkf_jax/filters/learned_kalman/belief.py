"""The echo path, its uncertainty, and their Kalman updates in one bin."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from nkf_jax.dsp.per_bin import outer, spread
from nkf_jax.dsp.planes import Planes
from nkf_jax.filters import kalman
from nkf_jax.filters.averages import TINY
from nkf_jax.filters.learned_kalman.levels import Powers
from nkf_jax.networks.statistics import Statistics


class Belief(NamedTuple):
    """The echo path and its uncertainty."""

    path: Planes
    covariance: Planes
    tail: Planes
    tail_variance: Float[Array, " tail_taps"]
    echo_variance: Float[Array, ""]
    """Of the last frame's estimate."""


class Prediction(NamedTuple):
    """One frame under the previous belief. Taps are in units of the reference's level."""

    taps: Planes
    tail_taps: Planes
    echo: Planes
    tail_echo: Planes
    ref_unit: Float[Array, ""]
    mic_unit: Float[Array, ""]
    """The units are reciprocal amplitudes."""


class Posterior(NamedTuple):
    """The filter's output is `share` of the prior error."""

    prior_error: Planes
    share: Float[Array, ""]

    @property
    def out(self) -> Planes:
        return self.prior_error.scale(self.share)


def predict(belief: Belief, history: list[Planes], powers: Powers) -> Prediction:
    count = len(belief.path.re)
    taps, tail_taps = Planes.stack(history[:count]), Planes.stack(history[count + 1 :: 2])
    ref_unit = lax.rsqrt(powers.ref_level.power + TINY)
    tail_echo = tail_taps.dot(belief.tail)
    return Prediction(
        taps.scale(spread(ref_unit, count)),
        tail_taps.scale(spread(ref_unit, len(tail_taps.re))),
        taps.dot(belief.path) + tail_echo,
        tail_echo,
        ref_unit,
        lax.rsqrt(powers.mic_level.power + TINY),
    )


def diffuse(
    belief: Belief, statistics: Statistics, profile: dict[str, Array], prediction: Prediction
) -> Belief:
    """The time update of the covariance: P = decay * P + Q."""
    count, tail_count = len(belief.path.re), len(belief.tail.re)
    path, tail = lax.stop_gradient((belief.path, belief.tail))
    # The path in the covariance's units, held to a size that keeps float32 sound.
    size = jnp.sqrt(jnp.sum(path.power()) + jnp.sum(tail.power())) + TINY
    unit = jnp.minimum(prediction.mic_unit / prediction.ref_unit, 3 / size)
    wander = unit * jnp.sqrt(statistics.wander)

    covariance = kalman.scale_matrix(belief.covariance, statistics.covariance_decay)
    covariance += kalman.self_product(path.scale(spread(wander, count)))
    diagonal = outer(jnp.eye(count) * jnp.exp(profile["path"])[None], statistics.path_noise)
    tail_variance = (
        belief.tail_variance * spread(statistics.covariance_decay, tail_count)
        + tail.scale(spread(wander, tail_count)).power()
        + outer(jnp.exp(profile["tail"]), statistics.tail_noise)
    )
    return belief._replace(
        covariance=Planes(covariance.re + diagonal, covariance.im), tail_variance=tail_variance
    )


def correct(
    belief: Belief, statistics: Statistics, powers: Powers, prediction: Prediction, mic: Planes
) -> tuple[Belief, Posterior, Planes]:
    """The measurement update. Also returns the errors and the level-free step."""
    count, tail_count = len(belief.path.re), len(belief.tail.re)
    # A path fitted while the reference was only noise can predict far more than was heard.
    heard = 20 * (powers.mic_recent + powers.mic_level.power) + TINY
    excess = jnp.maximum(lax.stop_gradient(prediction.echo.power()) / heard, 1.0)
    decay = statistics.path_decay * lax.rsqrt(excess)
    prior_error = mic - prediction.echo.scale(decay)

    direction, variance = kalman.project(belief.covariance, prediction.taps)
    tail_spread = belief.tail_variance * prediction.tail_taps.power()
    recent = lax.stop_gradient(prior_error.power() + powers.out_recent) * prediction.mic_unit**2
    noise = statistics.observation_noise * recent + 1e-4 * variance + 1e-9
    error_variance = variance + jnp.sum(tail_spread) + noise
    gain, covariance = kalman.condition(belief.covariance, direction, error_variance)
    tail_share = belief.tail_variance / spread(error_variance, tail_count)
    tail_gain = prediction.tail_taps.conj().scale(tail_share)

    innovation = prior_error.scale(prediction.ref_unit)
    belief = Belief(
        belief.path.scale(spread(decay, count)) + gain * innovation.spread(count),
        covariance,
        belief.tail.scale(spread(decay, tail_count)) + tail_gain * innovation.spread(tail_count),
        belief.tail_variance - tail_share * tail_spread,
        lax.stop_gradient(variance),
    )
    step = gain * prior_error.scale(prediction.mic_unit).spread(count)
    return belief, Posterior(prior_error, noise / error_variance), step
