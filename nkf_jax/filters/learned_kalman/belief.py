"""The echo path, its uncertainty, and their Kalman updates in one bin.

The taps of all loudspeakers form one vector, so the covariance knows when they play alike.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from nkf_jax.dsp.planes import Planes
from nkf_jax.filters import kalman
from nkf_jax.filters.averages import inverse_root, ratio, root
from nkf_jax.filters.learned_kalman.powers import Powers
from nkf_jax.filters.protocol import Internals, Params
from nkf_jax.networks.statistics import Statistics

_LARGEST_PATH = 3.0
"""In the covariance's units, for the process noise along the path. More is unsound in float32."""
_LEAST_NOISE_SHARE, _LEAST_NOISE = 1e-4, 1e-9
"""Of the echo estimate's variance and of the microphone's level. They keep P positive."""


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
    gain: Planes
    """Of all taps."""

    @property
    def out(self) -> Planes:
        return self.prior_error.scale(self.share)


def predict(belief: Belief, taps: Taps, history: Planes, powers: Powers) -> Prediction:
    early, late = taps.pick(history)
    ref_unit = inverse_root(powers.ref_level.power)
    tail_echo = late.dot(belief.tail)
    return Prediction(
        taps=early.scale(ref_unit),
        tail_taps=late.scale(ref_unit),
        echo=early.dot(belief.path) + tail_echo,
        tail_echo=tail_echo,
        ref_unit=ref_unit,
        mic_unit=inverse_root(powers.mic_level.power),
    )


def time_update(
    belief: Belief,
    statistics: Statistics,
    profile: Params,
    prediction: Prediction,
    detach: Callable[[Any], Any],
) -> Belief:
    """P = decay P + Q."""
    fixed = detach(belief)
    channels = len(belief.path.re) // len(profile["path"])
    early, late = (jnp.repeat(jnp.exp(profile[name]), channels) for name in ("path", "tail"))
    largest = ratio(_LARGEST_PATH, root(fixed.power))
    wander = jnp.minimum(prediction.mic_unit / prediction.ref_unit, largest) * root(
        statistics.wander
    )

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


def restraint(prediction: Prediction, powers: Powers, loudest: float) -> Float[Array, ""]:
    """A path fitted while the reference was only noise can predict far more than was heard."""
    heard = loudest * (powers.mic_recent + powers.mic_level.power)
    return inverse_root(jnp.maximum(ratio(prediction.echo.power(), heard), 1.0))


def measurement_update(
    belief: Belief,
    decay: Float[Array, ""],
    observation_noise: Float[Array, ""],
    prediction: Prediction,
    mic: Planes,
    out_recent: Float[Array, ""],
    detach: Callable[[Any], Any],
) -> tuple[Belief, Posterior]:
    """e = y - decay xᵀh,   k = P x* / (xᵀ P x* + R),   h = decay h + k e,   P = (I - k xᵀ) P."""
    prior_error = mic - prediction.echo.scale(decay)

    covariance = kalman.restored(belief.covariance)
    direction, variance = kalman.project(covariance, prediction.taps)
    tail_spread = belief.tail_variance * prediction.tail_taps.power()
    recent = detach(prior_error.power() + out_recent) * prediction.mic_unit**2
    noise = observation_noise * recent + _LEAST_NOISE_SHARE * variance + _LEAST_NOISE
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
    whole_gain = _joined(gain, tail_gain).scale(prediction.ref_unit)
    return belief, Posterior(prior_error, noise / error_variance, variance, step, whole_gain)


def _joined(early: Planes, late: Planes) -> Planes:
    return Planes._make(map(jnp.concatenate, zip(early, late, strict=True)))


def internals(
    _: Params, belief: Belief, posterior: Posterior, powers: Powers, suppression: Float[Array, ""]
) -> Internals:
    """In the signals' own units, with the early and the late taps as one vector."""
    early, late = (
        kalman.transposed(kalman.restored(belief.covariance)),
        jnp.diag(belief.tail_variance),
    )
    covariance = Planes(block_diag(early.re, late), block_diag(early.im, 0 * late))
    unit = ratio(powers.mic_level.power, powers.ref_level.power)
    path = _joined(belief.path, belief.tail)
    return Internals(
        path, posterior.gain, posterior.prior_error, covariance.scale(unit), suppression
    )
