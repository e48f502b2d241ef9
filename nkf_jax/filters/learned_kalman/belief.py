"""The echo path, its uncertainty, and their Kalman updates in one bin.

The taps of all loudspeakers form one vector, so the covariance knows when they play alike.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from nkf_jax.dsp.planes import Planes
from nkf_jax.filters import kalman
from nkf_jax.filters.averages import TINY
from nkf_jax.filters.learned_kalman.levels import Powers
from nkf_jax.filters.protocol import Params
from nkf_jax.networks.statistics import Statistics


class Taps(NamedTuple):
    """The frames of the reference that the path weighs."""

    early: int
    """Consecutive frames, with a full covariance."""
    late: int
    """Spaced frames after those, with a diagonal one."""
    spacing: int = 2
    channels: int = 1

    @property
    def frames(self) -> int:
        return self.early + self.spacing * self.late

    def pick(self, history: Planes) -> tuple[Planes, Planes]:
        """From (frames, channels), newest first, to the early and the late taps."""
        late = slice(self.early + self.spacing - 1, None, self.spacing)
        return history.at(slice(self.early)).map(jnp.ravel), history.at(late).map(jnp.ravel)

    def initial_profile(self) -> Params:
        """The log of each tap's share of the process noise."""
        counts = {"path": self.early, "tail": self.late}
        return {name: jnp.asarray(-0.5 * np.arange(n), jnp.float32) for name, n in counts.items()}


class Belief(NamedTuple):
    path: Planes
    covariance: Float[Array, "taps taps"]
    """As `kalman.stored` keeps it."""
    tail: Planes
    tail_variance: Float[Array, " tail_taps"]

    @property
    def power(self) -> Float[Array, ""]:
        return jnp.sum(self.path.power()) + jnp.sum(self.tail.power())


def prior_belief(taps: Taps) -> Belief:
    early, late = taps.early * taps.channels, taps.late * taps.channels
    return Belief(
        path=Planes.zeros(early),
        covariance=0.3 * jnp.eye(early),
        tail=Planes.zeros(late),
        tail_variance=jnp.full(late, 0.01, jnp.float32),
    )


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
    echo_variance: Float[Array, ""]
    step: Planes
    """The change of the early path, free of level."""

    @property
    def out(self) -> Planes:
        return self.prior_error.scale(self.share)


def predict(belief: Belief, taps: Taps, history: Planes, powers: Powers) -> Prediction:
    early, late = taps.pick(history)
    ref_unit = lax.rsqrt(powers.ref_level.power + TINY)
    tail_echo = late.dot(belief.tail)
    return Prediction(
        taps=early.scale(ref_unit),
        tail_taps=late.scale(ref_unit),
        echo=early.dot(belief.path) + tail_echo,
        tail_echo=tail_echo,
        ref_unit=ref_unit,
        mic_unit=lax.rsqrt(powers.mic_level.power + TINY),
    )


def diffuse(
    belief: Belief, statistics: Statistics, profile: Params, prediction: Prediction
) -> Belief:
    """The time update of the covariance: P = decay * P + Q."""
    fixed = lax.stop_gradient(belief)
    channels = len(belief.path.re) // len(profile["path"])
    early, late = (jnp.repeat(jnp.exp(profile[name]), channels) for name in ("path", "tail"))
    # The path in the covariance's units, held to a size that keeps float32 sound.
    unit = jnp.minimum(
        prediction.mic_unit / prediction.ref_unit, 3 / (jnp.sqrt(fixed.power) + TINY)
    )
    wander = unit * jnp.sqrt(statistics.wander)

    covariance = (
        belief.covariance * statistics.covariance_decay
        + kalman.stored(kalman.self_product(fixed.path.scale(wander)))
        + jnp.where(np.eye(len(early), dtype=bool), (early * statistics.path_noise)[None], 0.0)
    )
    tail_variance = (
        belief.tail_variance * statistics.covariance_decay
        + fixed.tail.scale(wander).power()
        + late * statistics.tail_noise
    )
    return belief._replace(covariance=covariance, tail_variance=tail_variance)


def correct(
    belief: Belief,
    statistics: Statistics,
    powers: Powers,
    prediction: Prediction,
    mic: Planes,
    out_recent: Float[Array, ""],
) -> tuple[Belief, Posterior]:
    """The measurement update."""
    # A path fitted while the reference was only noise can predict far more than was heard.
    heard = 20 * (powers.mic_recent + powers.mic_level.power) + TINY
    excess = jnp.maximum(lax.stop_gradient(prediction.echo.power()) / heard, 1.0)
    decay = statistics.path_decay * lax.rsqrt(excess)
    prior_error = mic - prediction.echo.scale(decay)

    covariance = kalman.restored(belief.covariance)
    direction, variance = kalman.project(covariance, prediction.taps)
    tail_spread = belief.tail_variance * prediction.tail_taps.power()
    recent = lax.stop_gradient(prior_error.power() + out_recent) * prediction.mic_unit**2
    noise = statistics.observation_noise * recent + 1e-4 * variance + 1e-9
    error_variance = variance + jnp.sum(tail_spread) + noise
    gain, covariance = kalman.condition(covariance, direction, error_variance)
    tail_share = belief.tail_variance / error_variance
    tail_gain = prediction.tail_taps.conj().scale(tail_share)

    innovation = prior_error.scale(prediction.ref_unit)
    belief = Belief(
        path=belief.path.scale(decay) + gain * innovation,
        covariance=kalman.stored(covariance),
        tail=belief.tail.scale(decay) + tail_gain * innovation,
        tail_variance=belief.tail_variance - tail_share * tail_spread,
    )
    step = gain * prior_error.scale(prediction.mic_unit)
    return belief, Posterior(prior_error, noise / error_variance, variance, step)
