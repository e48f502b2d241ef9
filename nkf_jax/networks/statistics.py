"""The learned Kalman filters' networks in each bin."""

from typing import NamedTuple

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from nkf_jax.networks.layers import Dense, Gru, matmul, sigmoid, uniform


class Statistics(NamedTuple):
    """What a Kalman filter needs to be told. All are free of level."""

    path_noise: Float[Array, ""]
    """Process noise in every direction, for the early taps."""
    tail_noise: Float[Array, ""]
    """The same for the late taps."""
    wander: Float[Array, ""]
    """Process noise along the present path: a change of its gain or phase."""
    observation_noise: Float[Array, ""]
    """As a multiple of the recent error power."""
    covariance_decay: Float[Array, ""]
    path_decay: Float[Array, ""]

    def at_rest(self) -> "Statistics":
        """With no process noise and no decay, so that time alone changes nothing."""
        zero, one = jnp.zeros(()), jnp.ones(())
        return Statistics(zero, zero, zero, self.observation_noise, one, one)


def _log_between(x: Float[Array, ""], low: float, high: float) -> Float[Array, ""]:
    return jnp.exp(low + (high - low) * sigmoid(x))


def bounded(raw: Float[Array, "6"]) -> Statistics:
    path, tail, wander, observation, covariance_decay, path_decay = jnp.unstack(raw)
    return Statistics(
        path_noise=_log_between(path, -16.0, 3.0),
        tail_noise=_log_between(tail, -20.0, 0.0),
        wander=_log_between(wander, -16.0, 1.0),
        observation_noise=_log_between(observation, -8.0, 8.0),
        covariance_decay=0.999 * sigmoid(2 * covariance_decay + 4),
        path_decay=sigmoid(4 * path_decay + 7),
    )


class BinNetwork(nn.Module):
    """From one bin's features to its unbounded statistics, and to the input of its suppressor."""

    width: int
    head: int

    @nn.compact
    def __call__(
        self, memory: Float[Array, " hidden"], features: Float[Array, " features"]
    ) -> tuple[Float[Array, " hidden"], Float[Array, "6"], Float[Array, " head"]]:
        x = jnp.maximum(Dense(self.width, init_scale=2.0, name="input")(features), 0.0)
        memory = Gru(name="gru")(memory, x)
        raw = Dense(len(Statistics._fields), init_scale=0.3, name="statistics")(memory)
        return memory, raw, Dense(self.head, name="head")(memory)


class Suppressor(nn.Module):
    """The log of the odds with which to take one bin's output away."""

    @nn.compact
    def __call__(
        self, x: Float[Array, " head"], ratios: Float[Array, " ratios"]
    ) -> Float[Array, ""]:
        rows = self.param("ratios", uniform(len(ratios) ** -0.5), (len(ratios), len(x)))
        x = jnp.maximum(x + matmul(rows.T, ratios), 0.0)
        weights = self.param("weights", uniform(len(x) ** -0.5), x.shape)
        return 4 * (matmul(weights, x) + self.param("bias", uniform(0.1), ())) - 2
