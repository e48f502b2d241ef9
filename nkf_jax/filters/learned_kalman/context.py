"""What each bin is told of the whole spectrum. `band_context` and `feedback_context` make it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nkf_jax.filters.learned_kalman.features import Features
from nkf_jax.filters.protocol import Cues, Params
from nkf_jax.networks.bands_and_spectrum import SpectrumNetwork
from nkf_jax.networks.layers import run

PerBin = Float[Array, "head bins"]


class Context(NamedTuple):
    """Its state has a `ref_envelope`: each scene's mean of the feature `ref_recent`.

    Its "bins" are the groups that share a network.
    """

    init: Callable[[], Any]
    init_params: Callable[[Array], Params]
    for_filter: Callable[[Params, Any, Features, Array, Cues], tuple[Any, PerBin]]
    """It also takes both signals' powers in each band."""
    for_suppressor: Callable[[Params, Any, Float[Array, "hidden bins"], PerBin], tuple[Any, PerBin]]
    """From the bins' new memories, and the context that the filter had."""


def init_spectrum_params(key: Array, head: int, hidden: int, inputs: tuple[int, int]) -> Params:
    return SpectrumNetwork(head).init(key, jnp.zeros(hidden), jnp.zeros(inputs))["params"]


def run_spectrum_network(
    params: Params,
    head: int,
    memory: Float[Array, "scenes hidden"],
    values: Float[Array, "values all_bands"],
) -> tuple[Float[Array, "scenes hidden"], Float[Array, "head all_bands"]]:
    one_scene = functools.partial(run, SpectrumNetwork(head), params)
    by_scene = values.reshape(len(values), len(memory), -1)
    memory, context = jax.vmap(one_scene, (0, 1), (0, 1))(memory, by_scene)
    return memory, context.reshape(head, -1)
