"""Runs the network that hears all of a scene's bands at once."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nkf_jax.filters.protocol import Params
from nkf_jax.networks.context import SpectrumNetwork
from nkf_jax.networks.layers import run


def init_spectrum_params(key: Array, head: int, hidden: int, inputs: tuple[int, int]) -> Params:
    return SpectrumNetwork(head).init(key, jnp.zeros(hidden), jnp.zeros(inputs))["params"]


def hear_spectrum(
    params: Params,
    head: int,
    memory: Float[Array, "scenes hidden"],
    values: Float[Array, "values all_bands"],
) -> tuple[Float[Array, "scenes hidden"], Float[Array, "head all_bands"]]:
    one_scene = functools.partial(run, SpectrumNetwork(head), params)
    by_scene = values.reshape(len(values), len(memory), -1)
    memory, context = jax.vmap(one_scene, (0, 1), (0, 1))(memory, by_scene)
    return memory, context.reshape(head, -1)
