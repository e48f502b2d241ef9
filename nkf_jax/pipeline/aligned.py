"""A model on signals that are aligned already, so with no tracker: for research and validation."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from nkf_jax.filters.layout import Layout
from nkf_jax.filters.lookup import ModelConfig
from nkf_jax.filters.protocol import Cues, Filter, Params, scan
from nkf_jax.pipeline.hop import Hop, Result, State, make_hop
from nkf_jax.runtime.controls import ESTIMATE_SIZE, Controls, DelayEstimate


def make_aligned(
    config: ModelConfig, layout: Layout, suppress: bool = True, least_gain: float = 0.0
) -> Filter[State, tuple[Array, Array, Array], Result]:
    """Its step takes a hop of both signals, and `Controls.remaining`."""
    model = make_hop(config, layout, suppress)

    def step(params: Params, state: State, given: tuple) -> tuple[State, Result]:
        (ref, mic, remaining), zero = given, jnp.zeros(())
        estimate = DelayEstimate._make([zero] * ESTIMATE_SIZE)
        controls = Controls(estimate, zero, remaining, zero + least_gain)
        return model.step(params, state, Hop(ref, mic, Cues.none(), controls))

    return Filter(model.init, step, model.init_params)


def run_signal(
    model: Filter,
    layout: Layout,
    params: Params,
    ref: Float[Array, "*channels samples"],
    mic: Float[Array, " samples"],
    scan: Callable[..., tuple[Any, Result]] = scan,
) -> Result:
    """The output is aligned with the microphone."""
    padding = layout.lag + -len(mic) % layout.hop
    signals = jnp.pad(jnp.vstack([ref, mic]), ((0, 0), (0, padding)))
    blocks = signals.reshape(len(signals), -1, layout.hop).swapaxes(0, 1)
    remaining = len(mic) - layout.hop * jnp.arange(len(blocks), dtype=signals.dtype)
    result = scan(model, params, model.init(), (blocks[:, :-1], blocks[:, -1], remaining))[1]
    return result._replace(out=result.out.ravel()[layout.lag : layout.lag + len(mic)])
