"""Neural Kalman filtering: Algorithm 1 of Yang et al., ICASSP 2023 (arXiv 2207.11388).

For each bin, with reference taps x (`ref_taps`, oldest first) and path h (`echo_path`):

    prior_error = mic - sum(x * h)
    gain        = network([x, prior_error, last change of h])
    h          += gain * prior_error
    out         = mic - sum(x * h)
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from nkf_jax import plugins
from nkf_jax.dsp.per_bin import spread
from nkf_jax.dsp.planes import Planes
from nkf_jax.filters.protocol import (
    BINS,
    Filter,
    Frame,
    Layout,
    Output,
    Params,
    choose,
    for_each_bin,
    over_bins,
)

SILENCE = 1e-5
"""Below this mean reference magnitude, the state is held and the microphone passes through."""

DIVERGED = 1e3
"""A bin whose path has more power than this starts again from zero.

No working bin comes near it. In training it keeps the loss finite and its gradient informative.
"""


class BinState(NamedTuple):
    ref_taps: Planes
    echo_path: Planes
    path_change: Planes
    memory: Any


def build(layout: Layout, network: Mapping[str, Any], taps: int = 4) -> Filter:
    settings = dict(network)
    gain_network = plugins.build("nkf_jax.networks", settings.pop("name"), taps, **settings)

    def init() -> BinState:
        zeros = Planes.zeros(taps)
        return for_each_bin(BinState(zeros, zeros, zeros, gain_network.initial_memory()), layout)

    def init_params(key: Array) -> Params:
        features = Planes.zeros(2 * taps + 1)
        return gain_network.init(key, gain_network.initial_memory(), features)["params"]

    def step(params: Params, state: BinState, frame: Frame) -> tuple[BinState, Output]:
        history = [*state.ref_taps.unstack()[1:], frame.ref]
        ref_taps = Planes.stack(history)
        prior_error = frame.mic - ref_taps.dot(state.echo_path)
        features = Planes.stack([*history, prior_error, *state.path_change.unstack()])
        memory, gain = gain_network.apply({"params": params}, state.memory, features)
        path_change = gain * prior_error.spread(taps)
        echo_path = state.echo_path + path_change
        posterior_error = frame.mic - ref_taps.dot(echo_path)

        bounded = spread(jnp.sum(echo_path.power()) < DIVERGED, taps)
        echo_path, path_change = jax.tree.map(
            lambda part: jnp.where(bounded, part, 0.0), (echo_path, path_change)
        )
        magnitude = jnp.sum(jnp.sqrt(lax.stop_gradient(ref_taps.power()))) / taps
        silent = lax.pmean(magnitude, BINS) < SILENCE
        echo_path, path_change, memory, out = choose(
            silent,
            (state.echo_path, state.path_change, state.memory, frame.mic),
            (echo_path, path_change, memory, posterior_error),
        )
        return BinState(ref_taps, echo_path, path_change, memory), Output(out, out)

    return Filter(init, over_bins(step), init_params)
