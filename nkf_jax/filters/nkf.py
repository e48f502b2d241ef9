"""Neural Kalman filtering: Algorithm 1 of Yang et al., ICASSP 2023 (arXiv 2207.11388).

For each bin, with reference taps x (`ref_taps`, oldest first) and path h (`echo_path`):

    prior_error = mic - sum(x * h)
    gain        = network([x, prior_error, last change of h])
    h          += gain * prior_error
    out         = mic - sum(x * h)
"""

from collections.abc import Mapping
from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Bool

from nkf_jax.dsp.planes import Planes
from nkf_jax.filters.averages import root
from nkf_jax.filters.gain_network import find_network
from nkf_jax.filters.layout import Layout
from nkf_jax.filters.protocol import (
    Draw,
    Filter,
    Frame,
    Internals,
    Output,
    Params,
    Takes,
    choose,
    for_each,
)

TAKES = Takes(spectra=True)

SILENCE = 1e-5
"""Below this mean reference magnitude, the state is held and the microphone passes through."""

DIVERGED = 1e3
"""A bin whose path has more power than this starts again from zero.

No working bin comes near it. In training it keeps the loss finite and its gradient informative.
"""

Memory = TypeVar("Memory")


class Estimate(NamedTuple, Generic[Memory]):
    echo_path: Planes
    path_change: Planes
    memory: Memory


class State(NamedTuple, Generic[Memory]):
    ref_taps: Planes
    estimate: Estimate[Memory]


def build(
    layout: Layout, network: Mapping[str, Any], taps: int = 4
) -> Filter[State, Frame[Planes], Output[Planes]]:
    gain_network = find_network(network, taps)

    def init() -> State:
        zeros = Planes.zeros(taps)
        estimate = Estimate(zeros, zeros, gain_network.initial_memory())
        return for_each(State(zeros, estimate), layout.bins)

    def update(
        params: Params, old: Estimate, ref_taps: Planes, mic: Planes, silent: Bool[Array, ""]
    ) -> tuple[Estimate, Output[Planes]]:
        prior_error = mic - ref_taps.dot(old.echo_path)
        features = Planes.stack([*ref_taps.unstack(), prior_error, *old.path_change.unstack()])
        memory, gain = gain_network(params, old.memory, features)
        path_change = gain * prior_error
        echo_path = old.echo_path + path_change
        out = mic - ref_taps.dot(echo_path)

        bounded, zeros = jnp.sum(echo_path.power()) < DIVERGED, Planes.zeros(taps)
        echo_path, path_change = choose(bounded, (echo_path, path_change), (zeros, zeros))
        new = Estimate(echo_path, path_change, memory)
        new, gain, out = choose(silent, (old, zeros, mic), (new, gain, out))
        seen = Internals(new.echo_path.map(jnp.flip), gain.map(jnp.flip), prior_error)
        return new, Output(out, out, seen if layout.traces else None)

    def step(params: Params, state: State, frame: Frame[Planes]) -> tuple[State, Output[Planes]]:
        ref_taps = Planes.stack([*state.ref_taps.unstack()[1:], frame.ref])
        magnitude = jnp.mean(root(ref_taps.power()))
        silent = jnp.full(layout.bins, magnitude < SILENCE)
        estimate, output = layout.over_bins(update)(
            params, state.estimate, ref_taps, frame.mic, silent
        )
        return State(ref_taps, estimate), output

    def disturb(state: State, draw: Draw) -> State:
        return state._replace(estimate=state.estimate._replace(echo_path=draw(taps)))

    return Filter(init, step, gain_network.init, disturb)
