"""The aligner's init and step: from a block of both signals to an estimate of the delay.

While the echo is heard where it was, most blocks only check that, and search nothing.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nkf_jax.dsp.planes import Planes
from nkf_jax.filters.averages import smooth
from nkf_jax.filters.protocol import Filter, Params, choose, only_if
from nkf_jax.pipeline import copy_gate, inputs
from nkf_jax.pipeline.delay import (
    decision,
    drift,
    envelopes,
    gcc_phat,
    judgement,
    lead,
    scout,
    search,
)
from nkf_jax.pipeline.delay.geometry import Geometry, correlation
from nkf_jax.runtime.controls import MARGIN_SECONDS, DelayEstimate

_TOLERANCE_SECONDS = 0.009
"""An echo up to this far behind the delayed reference is left where the filter has learned it."""
_HEARD = 4.0
"""A frame's agreement from which it holds the echo."""
_SETTLING_SECONDS = 1.5
"""After a delay is found, every block is searched for so long."""
_RESTING_BLOCKS = 10
"""Later, one in so many is, and any that has sound and lacks the echo."""
_QUIET = 0.03
"""Of the microphone's mean power."""
_SCOUT_AFTER_SECONDS = 0.25


class Delay(NamedTuple):
    """In samples. One float would round a slow drift away."""

    whole: Float[Array, ""]
    fraction: Float[Array, ""]


class Tracker(NamedTuple):
    trust: Float[Array, " 2"]
    spectra: gcc_phat.Spectra
    mic_recent: Float[Array, " bins"]
    envelopes: envelopes.Envelopes
    searches: decision.Searches
    judgement: judgement.Judgement
    scout: scout.Scout
    drift: drift.Drift
    agreement: Float[Array, ""]
    """Of the last few frames with the echo's peak."""
    unheard_seconds: Float[Array, ""]
    since_found: Float[Array, ""]
    rested: Float[Array, ""]
    delay: Delay


def _follow(
    geometry: Geometry, old: Delay, lag: Float[Array, ""], tolerance: Array, rate: Float[Array, ""]
) -> tuple[Delay, Bool[Array, ""]]:
    """The delay drifts on, unless that leaves the echo outside the filter's best reach."""
    fraction = old.fraction + rate * geometry.block
    carry = jnp.floor(fraction + 0.5)
    arrival, per_second = lag * geometry.lag_samples, geometry.sample_rate
    wanted = jnp.maximum(jnp.floor(arrival - MARGIN_SECONDS * per_second), 0)
    slack = arrival - old.whole
    moves = ((slack < 0) | (slack > tolerance * per_second)) & (wanted != old.whole)
    drifted = Delay(jnp.clip(old.whole + carry, 0, geometry.longest_delay), fraction - carry)
    return choose(moves, Delay(wanted, jnp.zeros(())), drifted), moves


def _without_copy(
    geometry: Geometry, old: Tracker, latest: gcc_phat.Latest
) -> tuple[Array, Planes]:
    found, seconds = old.searches.lead, geometry.lag_samples / geometry.sample_rate
    copy, (ref, mic) = copy_gate.Copy(found.gain, found.lag * seconds), latest.powers
    recent, factor = copy_gate.gate(old.mic_recent, ref, mic, copy, geometry.seconds)
    return recent, latest.ref.scale(factor)


def _init(geometry: Geometry) -> Tracker:
    zero = jnp.zeros(())
    return Tracker(
        trust=jnp.zeros(2),
        spectra=gcc_phat.init(geometry),
        mic_recent=jnp.zeros(geometry.bins),
        envelopes=envelopes.init(geometry),
        searches=decision.init(geometry),
        judgement=judgement.init(geometry),
        scout=scout.init(geometry),
        drift=drift.init(geometry),
        agreement=zero,
        unheard_seconds=zero,
        since_found=zero,
        rested=zero,
        delay=Delay(zero, zero),
    )


def _step(
    geometry: Geometry, _: Params, old: Tracker, block: Float[Array, "rows block"]
) -> tuple[Tracker, DelayEstimate]:
    before, seconds = old.searches, geometry.seconds
    trust, signals = inputs.drop_glitches(
        old.trust, jnp.stack([block[:-1].mean(axis=0), block[-1]]), seconds
    )
    spectra, latest = gcc_phat.analyse(geometry, old.spectra, signals)
    mic_recent, ref = _without_copy(geometry, old, latest)
    spectra = gcc_phat.remember(geometry, spectra, ref)

    partition, found = geometry.partition_of(before.echo.lag), before.found > 0
    aligned = gcc_phat.past(geometry, spectra, before.window + partition, 1).at(0)
    cross = latest.mic * aligned.conj()
    at_echo = search.Correlated(partition, correlation(geometry, cross))
    agreement = jnp.minimum(
        before.found * search.agreement(geometry, at_echo.values, before.echo), 6
    )
    lacks_echo = (latest.powers[1].sum() > _QUIET * spectra.levels[1].sum()) & (agreement < _HEARD)
    plays = jnp.maximum(ref.power().mean(), aligned.power().mean()) > 0.05
    recent = smooth(old.agreement, agreement, 0.7)
    heard = (agreement > _HEARD) & (recent > decision.STILL_THERE)
    unheard = jnp.where(heard, 0.0, jnp.minimum(old.unheard_seconds + seconds * plays, 60))
    state = old._replace(trust=trust, spectra=spectra, mic_recent=mic_recent, agreement=recent)

    lost = ~found | (unheard > _SCOUT_AFTER_SECONDS)
    scouting = only_if(lost, lambda x: scout.step(geometry, x, spectra, latest.mic), old.scout)
    unsettled = (
        lost | (old.since_found < _SETTLING_SECONDS) | (old.judgement.phase != judgement.LOCKED)
    )
    searching = unsettled | (lacks_echo & (recent < _HEARD)) | (old.rested >= _RESTING_BLOCKS - 1)
    remembered = before._replace(lead=lead.remember(before.lead, latest), jumps=jnp.zeros(()))
    sound = envelopes.step(geometry, old.envelopes, latest.powers)
    given = decision.Block(spectra, latest, sound, at_echo, scouting.window, recent, old.rested)
    now = only_if(searching, functools.partial(decision.step, geometry, given), remembered)

    jumps = now.jumps > 0
    broken = jumps | (now.found == 0) | (geometry.partition_of(now.echo.lag) != partition)
    drifting = drift.step(geometry, old.drift, cross, broken)
    tolerance = _TOLERANCE_SECONDS * jnp.where(jumps, 1.0, 4.0)
    delay, moves = _follow(geometry, old.delay, now.target, tolerance, drifting.rate)
    is_like = judgement.matches(now.fast.peak.prominence, spectra.levels[0], latest.powers[1])
    evidence = judgement.Evidence(
        envelopes=sound,
        found=now.found > 0,
        heard=(heard | jumps) & (now.found > 0),
        doubts=now.doubts > 0,
        matches=is_like | (agreement > _HEARD),
        partition=now.window + geometry.partition_of(now.echo.lag),
        is_copied=now.lead.gain > 0,
    )
    judged, holds, passes = judgement.step(geometry, old.judgement, evidence)
    state = state._replace(
        envelopes=sound,
        judgement=judged,
        searches=now,
        scout=scouting,
        drift=drifting,
        unheard_seconds=jnp.where(jumps, 0.0, unheard),
        since_found=jnp.where(jumps, 0.0, jnp.minimum(old.since_found + seconds * plays, 60)),
        rested=jnp.where(searching, 0.0, old.rested + 1),
        delay=delay,
    )
    estimate = DelayEstimate(
        delay=delay.whole + delay.fraction,
        rate=drifting.rate,
        delay_uncertain=holds,
        passes=passes,
        moved=(jumps & ~found) | (moves & (found | holds)),
        found=now.found,
        heard=heard,
        arrival=now.target * geometry.lag_samples,
        unheard_seconds=state.unheard_seconds,
        copy_gain=now.lead.gain,
        copy_lag=now.lead.lag * geometry.lag_samples,
    )
    return state, DelayEstimate(*(1.0 * value for value in estimate))


def make_tracker(geometry: Geometry) -> Filter[Tracker, Float[Array, "rows block"], DelayEstimate]:
    """A block's last row is the microphone, and the others are the reference."""
    return Filter(functools.partial(_init, geometry), functools.partial(_step, geometry))
