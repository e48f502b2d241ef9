"""One searched block: the searches run, and their peaks may take the echo's place.

The fast search follows a jump within a few frames, and the slow one adds up a faint echo. Until
either is convinced, the best guess is used.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nkf_jax.filters.protocol import choose
from nkf_jax.pipeline.delay import arrivals, envelopes, gcc_phat, lead, search
from nkf_jax.pipeline.delay.geometry import Geometry
from nkf_jax.pipeline.delay.search import Peak, Search
from nkf_jax.runtime.controls import MARGIN_SECONDS

_FAST_MEMORY, _SLOW_MEMORY = 0.84, 0.985
"""For each block. The slow search forgets only while there is sound."""
_CONVINCING = 7.5
"""The support that a peak needs."""
_PROMINENT = 7.0
_STRIKING = 1.5
"""How much more prominent a peak must be to be acted on before it is proven."""
STILL_THERE = 2.6
_IN_A_LOOP = 4.0
_FAST_LEAD, _SLOW_LEAD = 2.2, 1.6
"""How much higher than the present peak a new one must be."""


class Searches(NamedTuple):
    """What changes only in a block that is searched. Lags count from the window's start."""

    fast: Search
    slow: Search
    lead: lead.Lead
    arrivals: arrivals.Arrivals
    window: Float[Array, ""]
    echo: Peak
    found: Float[Array, ""]
    jumps: Float[Array, ""]
    jumped: Float[Array, ""]
    """Whether the fast search overturned a delay that had been found."""
    target: Float[Array, ""]
    """The lag, from no delay at all, to which the reference is to be aligned."""
    doubts: Float[Array, ""]
    """Whether a striking rival is about to be proven."""


class Block(NamedTuple):
    spectra: gcc_phat.Spectra
    latest: gcc_phat.Latest
    envelopes: envelopes.Envelopes
    at_echo: search.Correlated
    window: Float[Array, ""]
    agreement: Float[Array, ""]
    rested: Float[Array, ""]
    """Blocks since the last search."""


def init(geometry: Geometry) -> Searches:
    zero, empty = jnp.zeros(()), search.init(geometry)
    parts = lead.init(geometry), arrivals.init()
    return Searches(empty, empty, *parts, zero, empty.peak, *[zero] * 5)


def _rivals(
    geometry: Geometry,
    state: Searches,
    rival: Search,
    margin: float,
    agreement: Array,
) -> Bool[Array, ""]:
    """Whether a search has a peak that could take the present one's place."""
    present = state.found * search.height_near(geometry, rival, state.echo.lag)
    # A sound that repeats has peaks at many delays, and any of them will do.
    needed = jnp.where(agreement > STILL_THERE, 3 * margin, margin)
    # A copy and an echo make a loop, which repeats the echo's peak. The earliest is the true one.
    in_a_loop = jnp.where(rival.peak.lag > state.echo.lag, _IN_A_LOOP, 1 / _IN_A_LOOP)
    needed *= jnp.where(state.lead.gain > 0, in_a_loop, 1.0)
    is_other = abs(rival.peak.lag - state.echo.lag) > geometry.lags(search.SAME_ROOM_SECONDS)
    wins = (
        abs(rival.peak.height) > jnp.where(is_other, needed, jnp.maximum(needed, margin)) * present
    )
    return wins & (rival.peak.prominence > _PROMINENT)


def _guess(geometry: Geometry, state: Searches, sound: envelopes.Envelopes) -> Float[Array, ""]:
    """The likeliest lag while none is proven. It errs early, which a filter's taps can cover."""
    partition, likeness = envelopes.onset_delay(geometry, sound)
    peak = state.slow.peak
    needed = _PROMINENT * jnp.where(state.slow.support > 3, 1.0, _STRIKING)
    agrees = (likeness < 0.5) | (abs(peak.lag / geometry.bins - partition) < 1.5)
    by_onsets = jnp.where(likeness > 0.5, (partition - 0.75) * geometry.bins, 0)
    return jnp.where(agrees & (peak.prominence > needed), peak.onset, by_onsets)


def step(geometry: Geometry, given: Block, old: Searches) -> Searches:
    (spectra, latest, sound_levels, at_echo, window, agreement, rested), bins = given, geometry.bins
    stays = 1.0 * (window == old.window)
    fresh = (
        latest.mic.spread(geometry.partitions)
        * gcc_phat.past(geometry, spectra, window, geometry.partitions).conj()
    )
    sound = jnp.minimum(20 * latest.ref.power().mean(), 1) * (1 + rested)
    # After a jump, what the slow search remembers would only call the old delay back.
    slow_memory = (1 - sound * (1 - _SLOW_MEMORY)) * (1 - old.jumped)
    is_late = old.fast.peak.lag + old.window * bins > 1
    copy = lead.step(
        geometry, old.lead, latest, is_late * abs(old.fast.peak.height) * (1 - _FAST_MEMORY)
    )
    # What was heard before a copy was known may be that copy.
    stays *= 1 - (copy.gain > 0) * (old.lead.gain == 0) * (
        old.target < geometry.lags(MARGIN_SECONDS)
    )
    state = old._replace(
        fast=search.step(geometry, old.fast, fresh, at_echo, _FAST_MEMORY * stays),
        slow=search.step(geometry, old.slow, fresh, at_echo, slow_memory * stays),
        lead=copy,
        window=window,
        found=old.found * stays,
    )

    fast, slow, found = state.fast, state.slow, state.found > 0
    fast_rival = _rivals(geometry, state, fast, _FAST_LEAD, agreement) & (stays > 0)
    fast_wins = fast_rival & (fast.support > _CONVINCING)
    slow_rival = _rivals(geometry, state, slow, _SLOW_LEAD, agreement) & (stays > 0)
    slow_wins = slow_rival & (slow.support > _CONVINCING)
    jumps = fast_wins | slow_wins
    creeps = abs(slow.peak.lag - old.echo.lag) <= geometry.lags(search.SAME_PEAK_SECONDS)
    follows = slow_wins | (creeps & (slow.support > 0))
    echo = choose(fast_wins, fast.peak, choose(follows, slow.peak, old.echo))

    earlier = choose(
        found & ~jumps, arrivals.step(geometry, old.arrivals, slow, echo), arrivals.init()
    )
    lag = jnp.where(
        jumps,
        echo.onset,
        jnp.where(found, echo.lag - earlier.lead, _guess(geometry, state, sound_levels)),
    )

    striking = fast.peak.prominence > _STRIKING * _PROMINENT
    doubts = found & fast_rival & striking & (fast.support > 0.5 * _CONVINCING)
    return state._replace(
        arrivals=earlier,
        echo=echo,
        found=1.0 * (found | jumps),
        jumps=1.0 * jumps,
        jumped=1.0 * (fast_wins & found),
        target=jnp.where((copy.gain > 0) & ~found & ~jumps, 0.0, lag + window * bins),
        doubts=1.0 * (doubts & ~jumps),
    )
