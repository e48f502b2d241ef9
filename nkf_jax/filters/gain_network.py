"""Finds the NKF's gain network, which may be a user's."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import flax.linen as nn
from jaxtyping import Array

from nkf_jax.dsp.planes import Planes
from nkf_jax.errors import InputError
from nkf_jax.filters.adapters import as_planes, joined, split
from nkf_jax.filters.own_modules import find_module, initialised
from nkf_jax.filters.protocol import Params
from nkf_jax.filters.registry import registered
from nkf_jax.networks import complex_gru
from nkf_jax.networks.layers import run


class GainNetwork(NamedTuple):
    """A gain network, as a function on `Planes` with a memory of real arrays."""

    name: object
    module: nn.Module
    taps: int

    def given(self, features: Planes) -> Planes | Array:
        return features.to_complex() if registered("network", self.name) else features

    def initial_memory(self) -> Any:
        return split(self.module.initial_memory())

    def init(self, key: Array) -> Params:
        inputs = self.module.initial_memory(), self.given(Planes.zeros(2 * self.taps + 1))
        (_, gain), params = initialised(self.module, key, *inputs)
        if (shape := as_planes(gain).re.shape) != (self.taps,):
            raise InputError(f"the network {self.name!r} must give {self.taps} gains, not {shape}")
        return params

    def __call__(self, params: Params, memory: Any, features: Planes) -> tuple[Any, Planes]:
        memory, gain = run(self.module, params, joined(memory), self.given(features))
        return split(memory), as_planes(gain)


def find_network(settings: Mapping[str, Any], taps: int) -> GainNetwork:
    module = find_module("network", settings, {"complex_gru": complex_gru.build}, taps)
    return GainNetwork(settings["name"], module, taps)
