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


def no_offset() -> Offset:
    return Offset(*[jnp.zeros(())] * 4)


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


def own_share(ref: Offset, mic: Offset) -> Float[Array, ""]:
    """Of the microphone's offset, what cannot be the echo of the reference's."""
    played, heard = (ratio(x.mean**2, x.mean**2 + x.power) for x in (ref, mic))
    return 1 - jnp.minimum(ratio(_MOST_OFFSET_GAIN**2 * played, heard), 1.0)
