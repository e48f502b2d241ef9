"""The network's frame in one group of bins: from their mean measures to their statistics."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nkf_jax.filters.learned_kalman import bin as one_bin
from nkf_jax.filters.learned_kalman import features, powers
from nkf_jax.filters.learned_kalman.bin import Design
from nkf_jax.filters.learned_kalman.features import Features, Measures
from nkf_jax.filters.learned_kalman.own_parts import filter_state
from nkf_jax.filters.learned_kalman.powers import Synchrony
from nkf_jax.filters.protocol import Params, choose
from nkf_jax.networks.layers import run
from nkf_jax.networks.statistics import BinNetwork, Statistics, bounded


class GroupState(NamedTuple):
    synchrony: Synchrony
    memory: tuple[Float[Array, " hidden"], Any]
    """The second is a user's network's."""


def init(design: Design) -> GroupState:
    own = design.own_statistics and design.own_statistics.module.initial_memory()
    return GroupState(powers.no_synchrony(), (jnp.zeros(design.settings.hidden), own))


def init_params(design: Design, key: Array) -> Params:
    settings, (hidden, memory) = design.settings, init(design).memory
    inputs = jnp.zeros(features.COUNT + settings.head)
    params = {"bin": BinNetwork(settings.width, settings.head).init(key, hidden, inputs)["params"]}
    if own := design.own_statistics:
        signals, filter_ = one_bin.init(design)
        state = filter_state(filter_.belief, signals.powers, design.taps.channels)
        params |= own.init(key, memory, inputs, usual=jnp.zeros(6), hidden=hidden, **state)
    return params


def extract_features(
    design: Design, _: Params, synchrony: Synchrony, measures: Measures, envelope: Float[Array, ""]
) -> tuple[Synchrony, Features]:
    """`envelope` is that of the whole reference, a frame ago."""
    synchrony, envelope = design.detach((synchrony, envelope))
    seen = features.from_measures(measures, synchrony)
    envelopes = jnp.stack([seen.logs.error, seen.logs.ref_recent, envelope])
    return powers.follow_synchrony(synchrony, envelopes, design.pace), seen


def statistics(
    design: Design,
    params: Params,
    old: tuple,
    inputs: Float[Array, " features"],
    quiet_frames: Float[Array, ""],
    state: dict[str, Array],
) -> tuple[tuple, Statistics, Float[Array, " head"]]:
    """Returns the new memory, and also the evidence for the suppressor."""
    settings, memory = design.settings, None
    network = BinNetwork(settings.width, settings.head)
    hidden, raw, evidence = run(network, params["bin"], old[0], inputs)
    if own := design.own_statistics:
        memory, raw = own(params, old[1], inputs, usual=raw, hidden=hidden, **state)
    told, paused = bounded(raw), quiet_frames > settings.pause_frames
    return *choose(paused, (old, told.at_rest()), ((hidden, memory), told)), evidence
