"""What is put right in the signals before anything learns from them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nkf_jax.filters.averages import TINY, ratio

_FULL_SCALE, _IMPOSSIBLE = 1.0, 4.0
_TRUSTED_SECONDS, _LONGEST_GLITCH_SECONDS = 0.5, 0.12
_OFFSET_SECONDS = 1.0
_OFFSET_MATTERS = 0.04
"""Of the rest's amplitude."""
_CERTAIN = 4.0
"""Standard errors."""
_MOST_OFFSET_GAIN = 20.0
"""An echo path's gain for a constant, over its gain for sound."""


def drop_glitches(
    trust: Float[Array, " rows"], signals: Float[Array, "rows samples"], seconds: float
) -> tuple[Float[Array, " rows"], Float[Array, "rows samples"]]:
    """Silences a block at the wrong scale, which would spoil every slow average for minutes.

    `trust` counts the seconds of sound within full scale. A signal that stays beyond it uses that
    up, and then passes as it is.
    """
    peaks = abs(signals).max(axis=1)
    glitch = (peaks > _IMPOSSIBLE) & (trust >= _TRUSTED_SECONDS)
    earned = jnp.minimum(trust + seconds * (peaks > 0), _TRUSTED_SECONDS + _LONGEST_GLITCH_SECONDS)
    trust = jnp.where(glitch, trust - seconds, jnp.where(peaks > _FULL_SCALE, 0.0, earned))
    return trust, jnp.where(glitch[:, None], 0.0, signals)


class Offset(NamedTuple):
    mean: Float[Array, ""]
    weight: Float[Array, ""]
    """Quiet hops count for more."""
    power: Float[Array, ""]
    removed: Float[Array, ""]


class Offsets(NamedTuple):
    ref: Offset
    mic: Offset
    own: Float[Array, " overlap"]


def no_offsets(lag: int) -> Offsets:
    return Offsets(none := Offset(*[jnp.zeros(())] * 4), none, jnp.zeros(lag))


def find_offset(
    old: Offset, mic: Float[Array, " hop"], seconds: float
) -> tuple[Offset, Float[Array, " hop"]]:
    """A constant that is certain, and large enough to matter, for each sample. Otherwise 0."""
    memory, own, is_first = 1 - seconds / _OFFSET_SECONDS, jnp.mean(mic), old.weight == 0
    power = jnp.mean((mic - jnp.where(is_first, own, old.mean)) ** 2)
    level = jnp.where(is_first, power, memory * old.power + (1 - memory) * power)
    # Digital silence says nothing of the offset.
    share = jnp.where(jnp.any(mic != 0), ratio(1.0, power + 1e-3 * level + 1e-6 * own**2), 0.0)
    weight = memory * old.weight + share
    mean = old.mean + ratio(share, weight) * (own - old.mean)
    holds = (mean**2 * weight > _CERTAIN**2) & (mean**2 > _OFFSET_MATTERS**2 * level + TINY)
    removed = jnp.where(holds & (share > 0), mean, 0.0)
    ramp = np.linspace(0, 1, len(mic), dtype=np.float32)
    begins = jnp.where(is_first | (share == 0), removed, old.removed)
    return Offset(mean, weight, level, removed), begins + (removed - begins) * ramp


def remove_offset(
    old: Offsets, ref: Float[Array, "channels hop"], mic: Float[Array, " hop"], seconds: float
) -> tuple[Offsets, Float[Array, " hop"], Float[Array, " hop"]]:
    """Also returns what of the offset cannot be an echo of the reference's, as late as the STFT."""
    in_ref, _ = find_offset(old.ref, ref.mean(axis=0), seconds)
    in_mic, constant = find_offset(old.mic, mic, seconds)
    played, heard = (ratio(x.mean**2, x.mean**2 + x.power) for x in (in_ref, in_mic))
    share = 1 - jnp.minimum(ratio(_MOST_OFFSET_GAIN**2 * played, heard), 1.0)
    late, own = jnp.split(jnp.concatenate([old.own, constant * share]), [len(mic)])
    return Offsets(in_ref, in_mic, own), mic - constant, late
