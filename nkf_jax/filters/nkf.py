"""Neural Kalman filtering: Algorithm 1 of Yang et al., ICASSP 2023 (arXiv 2207.11388).

For each bin, with reference taps x (`ref_taps`, oldest first) and path h (`echo_path`):

    prior_error = mic - sum(x * h)
    gain        = network([x, prior_error, last change of h])
    h          += gain * prior_error
    out         = mic - sum(x * h)
"""

from collections.abc import Mapping
from typing import Any, Generic, NamedTuple, TypeVar

import flax.linen as nn
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from nkf_jax.dsp.planes import Planes
from nkf_jax.filters.layout import Layout
from nkf_jax.filters.lookup import call_build
from nkf_jax.filters.protocol import Draw, Filter, Frame, Output, Params, Takes, choose, for_each
from nkf_jax.networks.layers import run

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
    settings = dict(network)
    gain_network: nn.Module = call_build(
        "nkf_jax.networks", settings.pop("name", None), taps, **settings
    )

    def init() -> State:
        zeros = Planes.zeros(taps)
        estimate = Estimate(zeros, zeros, gain_network.initial_memory())
        return for_each(State(zeros, estimate), layout.bins)

    def init_params(key: Array) -> Params:
        features = Planes.zeros(2 * taps + 1)
        return gain_network.init(key, gain_network.initial_memory(), features)["params"]

    def update(
        params: Params, old: Estimate, ref_taps: Planes, mic: Planes, silent: Bool[Array, ""]
    ) -> tuple[Estimate, Planes]:
        prior_error = mic - ref_taps.dot(old.echo_path)
        features = Planes.stack([*ref_taps.unstack(), prior_error, *old.path_change.unstack()])
        memory, gain = run(gain_network, params, old.memory, features)
        path_change = gain * prior_error
        echo_path = old.echo_path + path_change
        out = mic - ref_taps.dot(echo_path)

        bounded, zeros = jnp.sum(echo_path.power()) < DIVERGED, Planes.zeros(taps)
        echo_path, path_change = choose(bounded, (echo_path, path_change), (zeros, zeros))
        return choose(silent, (old, mic), (Estimate(echo_path, path_change, memory), out))

    def step(params: Params, state: State, frame: Frame[Planes]) -> tuple[State, Output[Planes]]:
        ref_taps = Planes.stack([*state.ref_taps.unstack()[1:], frame.ref])
        magnitude = jnp.mean(jnp.sqrt(lax.stop_gradient(ref_taps.power())))
        silent = jnp.full(layout.bins, magnitude < SILENCE)
        estimate, out = layout.over_bins(update)(
            params, state.estimate, ref_taps, frame.mic, silent
        )
        return State(ref_taps, estimate), Output(out, out)

    def disturb(state: State, draw: Draw) -> State:
        return state._replace(estimate=state.estimate._replace(echo_path=draw(taps)))

    return Filter(init, step, init_params, disturb=disturb)
