"""Running powers and envelopes of one bin's signals. Memories are given for a hop of 16 ms."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from nkf_jax.filters.averages import ratio, smooth
from nkf_jax.filters.levels import LEVEL_RATE, Level, follow_level, no_level

_SILENT = 1e-7
"""Of the reference's level."""


class Powers(NamedTuple):
    ref_level: Level
    mic_level: Level
    ref_recent: Float[Array, ""]
    ref_lingering: Float[Array, ""]
    ref_quiet_frames: Float[Array, ""]
    mic_recent: Float[Array, ""]

    @property
    def playing(self) -> Float[Array, ""]:
        """0 once the reference has long been silent, and otherwise 1."""
        return ratio(self.ref_lingering, self.ref_lingering + _SILENT * self.ref_level.power)


def no_powers() -> Powers:
    return Powers(no_level(), no_level(), *[jnp.zeros(())] * 4)


def follow_powers(
    powers: Powers, ref: Float[Array, ""], mic: Float[Array, ""], pause_depth: float, pace: float
) -> Powers:
    quiet = powers.ref_recent < pause_depth * powers.ref_level.power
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
    weight = smooth(state.weight, 1.0, 1 - pace * LEVEL_RATE)
    rate = pace * LEVEL_RATE / weight
    offsets = envelopes - state.means
    return Synchrony(
        weight=weight,
        means=state.means + rate * offsets,
        variances=(1 - rate) * (state.variances + rate * offsets**2),
        covariances=(1 - rate) * (state.covariances + rate * offsets[1:] * offsets[0]),
    )
