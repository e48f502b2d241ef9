"""Running powers of one bin, against which the default model measures everything."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from nkf_jax.filters.averages import TINY, smooth
from nkf_jax.filters.protocol import Frame

_LEVEL_RATE = 0.01


class Level(NamedTuple):
    """A slow average that is unbiased from the first frame."""

    power: Float[Array, ""]
    weight: Float[Array, ""]

    def heard_for(self, frames: int) -> Bool[Array, ""]:
        """Pauses count for less, and digital silence for nothing."""
        return self.weight > 1 - (1 - _LEVEL_RATE) ** frames


def follow_level(level: Level, power: Float[Array, ""]) -> Level:
    """Slows tenfold in pauses and stops in digital silence, so that the level outlasts them."""
    presence = power / (power + 0.05 * level.power + TINY)
    rate = jnp.where(power > 0, _LEVEL_RATE * (presence + 0.1), 0.0)
    weight = level.weight + rate * (1 - level.weight)
    return Level(level.power + rate / (weight + TINY) * (power - level.power), weight)


class Powers(NamedTuple):
    ref_level: Level
    mic_level: Level
    ref_recent: Float[Array, ""]
    ref_lingering: Float[Array, ""]
    ref_quiet_frames: Float[Array, ""]
    mic_recent: Float[Array, ""]
    out_recent: Float[Array, ""]


def hear(powers: Powers, frame: Frame) -> Powers:
    ref, mic = frame.ref.power(), frame.mic.power()
    quiet = powers.ref_recent < 1e-3 * powers.ref_level.power
    return powers._replace(
        ref_quiet_frames=jnp.where(quiet, powers.ref_quiet_frames + 1, 0.0),
        ref_level=follow_level(powers.ref_level, ref),
        mic_level=follow_level(powers.mic_level, mic),
        ref_recent=smooth(powers.ref_recent, ref, 0.8),
        ref_lingering=smooth(powers.ref_lingering, ref, 0.95),
        mic_recent=smooth(powers.mic_recent, mic, 0.7),
    )


def hear_output(powers: Powers, out: Float[Array, ""]) -> Powers:
    return powers._replace(out_recent=smooth(powers.out_recent, out, 0.75))


class Synchrony(NamedTuple):
    """Running moments of three log envelopes: the error, and two that may be causing it.

    Echo that no linear filter can model still rises and falls with the reference.
    """

    weight: Float[Array, ""]
    means: tuple[Float[Array, ""], ...]
    variances: tuple[Float[Array, ""], ...]
    covariances: tuple[Float[Array, ""], ...]

    def correlations(self) -> list[Float[Array, ""]]:
        own, *others = self.variances
        pairs = zip(self.covariances, others, strict=True)
        return [c * lax.rsqrt((own + 0.01) * (variance + 0.01)) for c, variance in pairs]


def follow_synchrony(state: Synchrony, *envelopes: Float[Array, ""]) -> Synchrony:
    weight = smooth(state.weight, 1.0, 1 - _LEVEL_RATE)
    rate = _LEVEL_RATE / weight
    offsets = [x - mean for x, mean in zip(envelopes, state.means, strict=True)]

    def moment(old: Array, a: Array, b: Array) -> Array:
        return (1 - rate) * (old + rate * a * b)

    return Synchrony(
        weight,
        tuple(mean + rate * x for mean, x in zip(state.means, offsets, strict=True)),
        tuple(map(moment, state.variances, offsets, offsets)),
        tuple(map(moment, state.covariances, offsets[1:], [offsets[0]] * len(offsets))),
    )
