"""The features that compare a frame with those before it. `pace` is the hop, in 16 ms."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nkf_jax.denoiser.spectrum import InBands, Spectrum, log, neighbours
from nkf_jax.filters.averages import ratio, smooth
from nkf_jax.filters.levels import Level, follow_level, no_level

PER_BAND, PER_BIN, OF_COMPANY = 9, 6, 3
_MEAN_MEMORY, _RECENT_MEMORY, _FLOOR_RISE = 0.984, 0.6, 1.012
_TALKER_RATE, _REMOVED_PACE, _PHRASE_MEMORY = 0.01, 0.5, 0.97
_LARGEST = 6.0


class BandHistory(NamedTuple):
    level: Level
    mean: Float[Array, " bands"]
    recent: Float[Array, " bands"]
    noise_floor: Float[Array, " bands"]
    """These three are of logs."""


class BinHistory(NamedTuple):
    """Of the peakiness."""

    recent: Float[Array, " bins"]
    mean: Float[Array, " bins"]


class Company(NamedTuple):
    """What an isolator remembers of the other people."""

    removed: Level
    recent: Float[Array, " bands"]
    """The energy of the last half second, whoever's it was."""


def no_band_history(bands: int) -> BandHistory:
    return BandHistory(no_level(), *[jnp.zeros(bands)] * 3)


def band_features(
    old: BandHistory, now: InBands, pace: float
) -> tuple[BandHistory, Float[Array, "per_band bands"]]:
    level = follow_level(old.level, jnp.mean(now.energy), pace)
    loudness = log(ratio(now.energy, level.power))
    # The memories are of loudness against the level, and so move with it.
    shift = log(ratio(old.level.power, level.power))
    started = old.level.heard_for(4)

    def follow(average: Array, memory: float) -> Array:
        return jnp.where(started, smooth(average + shift, loudness, memory**pace), loudness)

    mean, recent = follow(old.mean, _MEAN_MEMORY), follow(old.recent, _RECENT_MEMORY)
    risen = old.noise_floor + shift + 0.25 * pace * float(np.log(_FLOOR_RISE))
    floor = jnp.where(started, jnp.minimum(risen, recent), recent)
    own = jnp.stack([loudness + 1, loudness - mean, loudness - floor])
    features = jnp.minimum(jnp.concatenate([own, now.ratios]), _LARGEST)
    return BandHistory(level, mean, recent, floor), features


def bin_features(
    old: BinHistory, now: Spectrum, pace: float
) -> tuple[BinHistory, Float[Array, "per_bin bins"]]:
    peakiness = now.peakiness
    beside = (0.5 * jnp.add(*neighbours(peakiness, distance)) for distance in (1, 2))
    new = BinHistory(
        smooth(old.recent, peakiness, 0.5**pace), smooth(old.mean, peakiness, _MEAN_MEMORY**pace)
    )
    return new, jnp.stack([peakiness, *beside, *old, 0.5 * now.comb])


def against_talker(talker: Level, energy: Float[Array, " bands"]) -> Float[Array, " bands"]:
    """All is louder than a talker who has yet to speak."""
    trust = jnp.minimum(8 * talker.weight, 1.0)
    return trust * log(ratio(energy, talker.power)) + 2 * (1 - trust)


def follow_talker(
    old: Level, energy: Float[Array, " bands"], voice: Float[Array, ""], pace: float
) -> Level:
    """The mean spectrum while the voice is kept, which outlasts any pause."""
    rate = pace * _TALKER_RATE * jnp.maximum(2 * voice - 1, 0.0) ** 2
    weight = old.weight + rate * (1 - old.weight)
    return Level(old.power + ratio(rate, weight) * (energy - old.power), weight)


def no_company(bands: int) -> Company:
    return Company(Level(*[jnp.zeros(bands)] * 2), jnp.zeros(bands))


def company_features(
    old: Company, talker: Level, energy: Float[Array, " bands"]
) -> Float[Array, "3 bands"]:
    """A soft voice is probably the user's if none was removed before, or if it sounds like it."""

    def unlike(power: Array) -> Array:
        over = log(ratio(old.recent, power))
        return 2 * abs(over - jnp.mean(over))

    others = old.removed.power
    return jnp.stack([log(ratio(energy, others)), unlike(talker.power), unlike(others)])


def follow_company(
    old: Company, energy: Float[Array, " bands"], removed: Float[Array, " bands"], pace: float
) -> Company:
    return Company(
        follow_level(old.removed, removed, _REMOVED_PACE * pace),
        smooth(old.recent, energy, _PHRASE_MEMORY**pace),
    )
