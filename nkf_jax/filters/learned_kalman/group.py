"""The network's frame in one group of bins: from their mean measures to their statistics."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nkf_jax.filters.learned_kalman import features, powers
from nkf_jax.filters.learned_kalman.bin import Design
from nkf_jax.filters.learned_kalman.features import Features, Measures
from nkf_jax.filters.learned_kalman.powers import Synchrony
from nkf_jax.filters.protocol import Params, choose
from nkf_jax.networks.layers import run
from nkf_jax.networks.statistics import BinNetwork, Statistics


class GroupState(NamedTuple):
    synchrony: Synchrony
    memory: Float[Array, " hidden"]


def init(design: Design) -> GroupState:
    return GroupState(powers.no_synchrony(), jnp.zeros(design.settings.hidden))


def init_params(design: Design, key: Array) -> Params:
    width, hidden, head = design.settings.width, design.settings.hidden, design.settings.head
    inputs = jnp.zeros(hidden), jnp.zeros(features.COUNT + head)
    return BinNetwork(width, head).init(key, *inputs)["params"]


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
    old: Float[Array, " hidden"],
    inputs: Float[Array, " features"],
    quiet_frames: Float[Array, ""],
) -> tuple[Float[Array, " hidden"], Statistics, Float[Array, " head"]]:
    """Returns the new memory, and also the evidence for the suppressor."""
    settings = design.settings
    memory, told, evidence = run(BinNetwork(settings.width, settings.head), params, old, inputs)
    paused = quiet_frames > settings.pause_frames
    return *choose(paused, (old, told.at_rest()), (memory, told)), evidence
