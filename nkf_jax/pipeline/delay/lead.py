"""Settles which signal leads, where the reference repeats the microphone.

That is either an echo whose reference comes late, or the user's own voice in the reference:
monitored, mixed in, sent back or picked up. Whichever is the source must be *whole* in the other.
So a copy is ruled out by sound in the microphone that the reference lacks, such as an echo's
reverberation, and is confirmed by the opposite. In doubt it is a copy, which keeps the voice.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nkf_jax.dsp.planes import Planes
from nkf_jax.filters.averages import TINY
from nkf_jax.pipeline.delay import search
from nkf_jax.pipeline.delay.gcc_phat import Latest
from nkf_jax.pipeline.delay.geometry import Geometry, row

_PARTITIONS = 5
_SEARCH_MEMORY, _MEMORY = 0.93, 0.99
_CONVINCING, _PROMINENT = 6.0, 7.0
_LASTING = 16
"""Blocks for which a proof must hold to be remembered. One vowel can look like a copy."""
_MISSING = 0.1
"""Of the power that one signal should cause in the other."""
_AUDIBLE = 0.01
"""Of a bin's mean power."""
_ODDS, _BY_CHANCE = 3.0, 0.015
"""An echo has so many times more bins missing from the reference than from the microphone, and
this share of all bins on top."""
_OUT_OF_STEP_SECONDS = 0.005
_FLAT = 0.96
"""With no lag at all, only a copy that no room has coloured counts."""


class Lead(NamedTuple):
    mic_spectra: Planes
    whitened: Planes
    """The microphone's, shaped (partitions, bins), newest first."""
    search: search.Search
    lag: Float[Array, ""]
    proven: Float[Array, ""]
    cross: Planes
    powers: Float[Array, "2 bins"]
    frames: Float[Array, ""]
    lacking: Float[Array, " 2"]
    """These four are leaky sums at `lag`. The last is of the shares that each signal lacks."""
    gain: Float[Array, ""]
    """Of the copy's power, or 0."""


def _mirrored(geometry: Geometry) -> Geometry:
    return geometry._replace(partitions=_PARTITIONS)


def init(geometry: Geometry) -> Lead:
    history, zero, bins = Planes.zeros(_PARTITIONS, geometry.bins), jnp.zeros(()), geometry.bins
    sums = Planes.zeros(bins), jnp.zeros((2, bins)), zero, jnp.zeros(2)
    return Lead(history, history, search.init(_mirrored(geometry)), zero, zero, *sums, zero)


def remember(state: Lead, latest: Latest) -> Lead:
    return state._replace(
        mic_spectra=Planes.stack([latest.spectra.at(1), *state.mic_spectra.unstack()[:-1]]),
        whitened=Planes.stack([latest.mic, *state.whitened.unstack()[:-1]]),
    )


def _lacking(
    geometry: Geometry, state: Lead, ref_power: Float[Array, " bins"]
) -> Float[Array, " 2"]:
    """The microphone's frames on both sides of the lag bound its power there."""
    before = jnp.clip(jnp.floor(state.lag / geometry.bins), 0, _PARTITIONS - 2)
    sides = jnp.stack([row(state.mic_spectra, before + n).power() for n in (0, 1)])
    (ref_sum, mic_sum), shared = state.powers + TINY, jnp.sqrt(state.cross.power())

    def lacks(power: Array, cause: Array, cause_sum: Array) -> Float[Array, ""]:
        audible = cause * state.frames > _AUDIBLE * cause_sum
        return jnp.mean(1.0 * (audible & (power < _MISSING * (shared / cause_sum) ** 2 * cause)))

    return jnp.stack(
        [lacks(ref_power, sides.min(0), mic_sum), lacks(sides.max(0), ref_power, ref_sum)]
    )


def _is_copy(geometry: Geometry, state: Lead) -> Bool[Array, ""]:
    in_ref, in_mic = state.lacking
    # Bins go missing by chance only as far as the two signals' frames are out of step.
    chance = _BY_CHANCE * jnp.clip(state.lag / geometry.lags(_OUT_OF_STEP_SECONDS), 0.25, 1)
    whole = in_ref < _ODDS * in_mic + chance * jnp.minimum(state.frames + 10, 100)
    cross = state.search.cross.at(0)
    flat = abs(cross.re.sum()) > _FLAT * jnp.sqrt(cross.power()).sum()
    return (state.proven > 0) & whole & ((state.lag > 1) | flat | (state.gain > 0))


def step(geometry: Geometry, old: Lead, latest: Latest, echo_height: Float[Array, ""]) -> Lead:
    """A lag is held until another is proven, so a copy is remembered while the user is silent.

    An echo of music has lesser peaks at many lags, so this one must be over `echo_height`.
    """
    mirrored = _mirrored(geometry)
    fresh = latest.ref.spread(_PARTITIONS) * old.whitened.conj()
    known = search.correlate(mirrored, fresh, mirrored.partition_of(old.search.peak.lag))
    found = search.step(mirrored, old.search, fresh, known, _SEARCH_MEMORY, earliest=-1.0)
    convinced = (found.support > _CONVINCING) & (found.peak.prominence > _PROMINENT)
    convinced &= abs(found.peak.height) * (1 - _SEARCH_MEMORY) > echo_height
    lag = jnp.where(convinced | (old.proven == 0), found.peak.lag, old.lag)
    same = abs(lag - old.lag) <= geometry.lags(search.SAME_ROOM_SECONDS)
    memory = jnp.where(same, _MEMORY, 0.0)
    ref, mic = latest.spectra.at(0), row(old.mic_spectra, mirrored.partition_of(lag))
    state = old._replace(
        search=found,
        lag=lag,
        proven=jnp.where(
            convinced | (old.proven >= _LASTING), jnp.minimum(old.proven + 1, _LASTING), 0.0
        ),
        cross=old.cross.scale(memory) + ref * mic.conj(),
        powers=memory * old.powers + jnp.stack([ref.power(), mic.power()]),
        frames=memory * old.frames + 1,
    )
    state = state._replace(
        lacking=memory * old.lacking + _lacking(geometry, state, latest.powers[0])
    )
    gain = jnp.sum(jnp.sqrt(state.cross.power())) / (jnp.sum(state.powers[1]) + TINY)
    return state._replace(gain=jnp.where(_is_copy(geometry, state), gain**2, 0.0))
