"""A context from the bins' own memories, averaged in bands.

It serves this frame's suppressor and the next frame's filter. That loop can turn chaotic in
training, which `band_context` avoids.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nkf_jax.filters.bands import Bands, make_bands, root_scale, scene_means
from nkf_jax.filters.layout import Layout
from nkf_jax.filters.learned_kalman.context import (
    Context,
    PerBin,
    init_spectrum_params,
    run_spectrum_network,
)
from nkf_jax.filters.learned_kalman.features import Features
from nkf_jax.filters.learned_kalman.settings import Settings
from nkf_jax.filters.protocol import Cues, Params


class State(NamedTuple):
    ref_envelope: Float[Array, " scenes"]
    memory: Float[Array, "scenes band_hidden"]
    latest: PerBin


def feedback_context(settings: Settings, layout: Layout, _: Bands) -> Context:
    bands, head = make_bands(layout, settings.bands, root_scale), settings.head

    def init() -> State:
        memory = jnp.zeros((layout.scenes, settings.band_hidden))
        return State(jnp.zeros(layout.scenes), memory, jnp.zeros((head, layout.bins)))

    def init_params(key: Array) -> Params:
        inputs = settings.hidden, settings.bands
        return {"band": init_spectrum_params(key, head, settings.band_hidden, inputs)}

    def for_filter(
        params: Params, state: State, features: Features, powers: Array, cues: Cues
    ) -> tuple[State, PerBin]:
        envelope = scene_means(bands.pool(features.logs.ref_recent[None]), layout.scenes, 1)[0]
        return state._replace(ref_envelope=envelope), state.latest

    def for_suppressor(
        params: Params, state: State, memories: Float[Array, "hidden bins"], _: PerBin
    ) -> tuple[State, PerBin]:
        memory, by_band = run_spectrum_network(
            params["band"], head, state.memory, bands.pool(memories)
        )
        latest = bands.to_bins(by_band)
        return state._replace(memory=memory, latest=latest), latest

    return Context(init, init_params, for_filter, for_suppressor)
