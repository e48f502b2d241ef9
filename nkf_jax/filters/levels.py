"""Running powers of one bin, against which the learned Kalman filters measure everything.

Memories are given for a hop of 16 ms. `pace` is the actual hop, in those.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from nkf_jax.filters.averages import TINY, smooth

_LEVEL_RATE = 0.01
_LONGEST_PAUSE = 512
"""In frames. Training has no longer one, so after it the state would drift where none has been."""


class Level(NamedTuple):
    """A slow average that is unbiased from the first frame."""

    power: Float[Array, ""]
    weight: Float[Array, ""]

    def heard_for(self, frames: float) -> Bool[Array, ""]:
        """Pauses count for less, and digital silence for nothing."""
        return self.weight > 1 - (1 - _LEVEL_RATE) ** frames


def no_level() -> Level:
    return Level(jnp.zeros(()), jnp.zeros(()))


def follow_level(level: Level, power: Float[Array, ""], pace: float) -> Level:
    """Slows tenfold in pauses and stops in digital silence, so that the level outlasts them."""
    presence = power / (power + 0.05 * level.power + TINY)
    rate = jnp.where(power > 0, pace * _LEVEL_RATE * (presence + 0.1), 0.0)
    weight = level.weight + rate * (1 - level.weight)
    return Level(level.power + rate / (weight + TINY) * (power - level.power), weight)


class Powers(NamedTuple):
    ref_level: Level
    mic_level: Level
    ref_recent: Float[Array, ""]
    ref_lingering: Float[Array, ""]
    ref_quiet_frames: Float[Array, ""]
    mic_recent: Float[Array, ""]

    @property
    def paused(self) -> Bool[Array, ""]:
        return self.ref_quiet_frames > _LONGEST_PAUSE

    @property
    def playing(self) -> Float[Array, ""]:
        """0 once the reference has long been silent, and otherwise 1."""
        return self.ref_lingering / (self.ref_lingering + 1e-7 * self.ref_level.power + TINY)


def no_powers() -> Powers:
    return Powers(no_level(), no_level(), *[jnp.zeros(())] * 4)


def hear(powers: Powers, ref: Float[Array, ""], mic: Float[Array, ""], pace: float) -> Powers:
    quiet = powers.ref_recent < 1e-3 * powers.ref_level.power
    return Powers(
        ref_level=follow_level(powers.ref_level, ref, pace),
        mic_level=follow_level(powers.mic_level, mic, pace),
        ref_recent=smooth(powers.ref_recent, ref, 0.8**pace),
        ref_lingering=smooth(powers.ref_lingering, ref, 0.95**pace),
        ref_quiet_frames=jnp.where(quiet, powers.ref_quiet_frames + pace, 0.0),
        mic_recent=smooth(powers.mic_recent, mic, 0.7**pace),
    )


class Synchrony(NamedTuple):
    """Running moments of three log envelopes: the error, and two that may be causing it.

    Echo that no linear filter can model still rises and falls with the reference.
    """

    weight: Float[Array, ""]
    means: Float[Array, " 3"]
    variances: Float[Array, " 3"]
    covariances: Float[Array, " 2"]

    def correlations(self) -> Float[Array, " 2"]:
        variances = self.variances + 0.01
        return self.covariances * lax.rsqrt(variances[0] * variances[1:])


def no_synchrony() -> Synchrony:
    return Synchrony(jnp.zeros(()), jnp.zeros(3), jnp.zeros(3), jnp.zeros(2))


def follow_synchrony(state: Synchrony, envelopes: Float[Array, " 3"], pace: float) -> Synchrony:
    weight = smooth(state.weight, 1.0, 1 - pace * _LEVEL_RATE)
    rate = pace * _LEVEL_RATE / weight
    offsets = envelopes - state.means
    return Synchrony(
        weight=weight,
        means=state.means + rate * offsets,
        variances=(1 - rate) * (state.variances + rate * offsets**2),
        covariances=(1 - rate) * (state.covariances + rate * offsets[1:] * offsets[0]),
    )
