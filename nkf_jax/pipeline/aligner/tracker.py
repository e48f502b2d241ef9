"""The aligner's init and step: from a block of both signals to an estimate of the delay.

Two searches run side by side. The fast one follows a jump within a few frames, and the slow
one adds up a faint echo. Until either is convinced, the best guess is used.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nkf_jax.filters.averages import smooth
from nkf_jax.filters.protocol import Filter, Params, choose
from nkf_jax.pipeline.aligner import caution, drift, envelopes, gcc_phat, search
from nkf_jax.pipeline.aligner.geometry import Geometry, row
from nkf_jax.pipeline.aligner.search import Peak, Search
from nkf_jax.pipeline.controls import MARGIN_SECONDS, DelayEstimate

_FAST_MEMORY, _SLOW_MEMORY = 0.84, 0.985
"""For each block. The slow search forgets only while there is sound."""
_CONVINCING = 7.5
"""The support that a peak needs."""
_PROMINENT = 7.0
_STRIKING = 1.5
"""How much more prominent a peak must be to be acted on before it is proven."""
_STILL_THERE = 2.6
_FAST_LEAD, _SLOW_LEAD = 2.2, 1.6
"""How much higher than the present peak a new one must be."""
_TOLERANCE_SECONDS = 0.009
"""An echo up to this far behind the delayed reference is left where the filter has learned it."""


class Delay(NamedTuple):
    """In samples. One float would round a slow drift away."""

    whole: Float[Array, ""]
    fraction: Float[Array, ""]


class Tracker(NamedTuple):
    spectra: gcc_phat.Spectra
    fast: Search
    slow: Search
    envelopes: envelopes.Envelopes
    caution: caution.Caution
    drift: drift.Drift
    echo: Peak
    agreement: Float[Array, ""]
    """Of the last few frames with that peak."""
    found: Float[Array, ""]
    jumped: Float[Array, ""]
    delay: Delay


def _rivals(geometry: Geometry, state: Tracker, rival: Search, lead: float) -> Bool[Array, ""]:
    """Whether a search has a peak that could take the present one's place."""
    present = state.found * search.height_near(geometry, rival, state.echo.lag)
    # A sound that repeats has peaks at many delays, and any of them will do.
    needed = jnp.where(state.agreement > _STILL_THERE, 3 * lead, lead)
    return (abs(rival.peak.height) > needed * present) & (rival.peak.prominence > _PROMINENT)


def _guess(geometry: Geometry, state: Tracker) -> Float[Array, ""]:
    """The likeliest lag while none is proven. It errs early, which a filter's taps can cover."""
    partition, likeness = envelopes.onset_delay(geometry, state.envelopes)
    peak = state.slow.peak
    needed = _PROMINENT * jnp.where(state.slow.support > 3, 1.0, _STRIKING)
    agrees = (likeness < 0.5) | (abs(peak.lag / geometry.bins - partition) < 1.5)
    by_onsets = jnp.where(likeness > 0.5, (partition - 0.75) * geometry.bins, 0)
    return jnp.where(agrees & (peak.prominence > needed), peak.onset, by_onsets)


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


def make_tracker(geometry: Geometry) -> Filter[Tracker, Float[Array, "rows block"], DelayEstimate]:
    """A block's last row is the microphone, and the others are the reference."""

    def init() -> Tracker:
        zero, empty = jnp.zeros(()), search.init(geometry)
        return Tracker(
            spectra=gcc_phat.init(geometry),
            fast=empty,
            slow=empty,
            envelopes=envelopes.init(geometry),
            caution=caution.init(),
            drift=drift.init(geometry),
            echo=empty.peak,
            agreement=zero,
            found=zero,
            jumped=zero,
            delay=Delay(zero, zero),
        )

    def step(
        _: Params, old: Tracker, block: Float[Array, "rows block"]
    ) -> tuple[Tracker, DelayEstimate]:
        signals = jnp.stack([block[:-1].mean(axis=0), block[-1]])
        heard, powers, fresh = gcc_phat.step(geometry, old.spectra, signals)
        sound = jnp.minimum(20 * heard.ref_spectra.at(0).power().mean(), 1)
        # After a jump, what the slow search remembers would only call the old delay back.
        slow_memory = (1 - sound * (1 - _SLOW_MEMORY)) * (1 - old.jumped)
        at_echo = search.correlate(geometry, fresh, geometry.partition_of(old.echo.lag))
        agreement = jnp.minimum(old.found * search.agreement(geometry, at_echo.values, old.echo), 6)
        state = old._replace(
            spectra=heard,
            agreement=smooth(old.agreement, agreement, 0.7),
            fast=search.step(geometry, old.fast, fresh, at_echo, _FAST_MEMORY),
            slow=search.step(geometry, old.slow, fresh, at_echo, slow_memory),
            envelopes=envelopes.step(geometry, old.envelopes, powers),
        )

        fast, slow, found = state.fast, state.slow, old.found > 0
        fast_rival = _rivals(geometry, state, fast, _FAST_LEAD)
        fast_wins = fast_rival & (fast.support > _CONVINCING)
        slow_rival = _rivals(geometry, state, slow, _SLOW_LEAD)
        slow_wins = slow_rival & (slow.support > _CONVINCING)
        jumps = fast_wins | slow_wins
        creeps = abs(slow.peak.lag - old.echo.lag) <= geometry.lags(search.SAME_PEAK_SECONDS)
        echo = choose(
            fast_wins,
            fast.peak,
            choose(slow_wins | (creeps & (slow.support > 0)), slow.peak, old.echo),
        )

        partition = geometry.partition_of(echo.lag)
        broken = jumps | ~found | (partition != at_echo.partition)
        drifting = drift.step(geometry, old.drift, row(fresh, partition), broken)
        lag = jnp.where(jumps, echo.onset, jnp.where(found, echo.lag, _guess(geometry, state)))
        tolerance = _TOLERANCE_SECONDS * jnp.where(jumps, 1.0, 4.0)
        delay, moves = _follow(geometry, old.delay, lag, tolerance, drifting.rate)

        waiting, expects = caution.step(geometry, old.caution, state.envelopes)
        striking = fast.peak.prominence > _STRIKING * _PROMINENT
        doubts = found & fast_rival & striking & (fast.support > 0.5 * _CONVINCING)
        cautious = ~jumps & ((expects & ~found) | doubts)
        estimate = DelayEstimate(
            delay=delay.whole + delay.fraction,
            rate=drifting.rate,
            delay_uncertain=cautious,
            moved=(jumps & ~found) | (moves & (found | cautious)),
            found=found | jumps,
            heard=agreement > 4,
            arrival=lag * geometry.lag_samples,
        )
        state = state._replace(
            caution=waiting,
            drift=drifting,
            echo=echo,
            found=1.0 * (found | jumps),
            jumped=1.0 * (fast_wins & found),
            delay=delay,
        )
        return state, DelayEstimate(*(1.0 * value for value in estimate))

    return Filter(init, step)
