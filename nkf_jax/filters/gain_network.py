"""Finds the NKF's gain network, which may be a user's."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import flax.linen as nn
import jax
from jaxtyping import Array

from nkf_jax.dsp.planes import Planes
from nkf_jax.errors import InputError, first_line
from nkf_jax.filters.adapters import as_planes, joined, split
from nkf_jax.filters.lookup import call_build
from nkf_jax.filters.protocol import Params
from nkf_jax.filters.registry import registered
from nkf_jax.networks.layers import run


class GainNetwork(NamedTuple):
    """A gain network, as a function on `Planes` with a memory of real arrays."""

    module: nn.Module
    takes_planes: bool

    def given(self, features: Planes) -> Planes | Array:
        return features if self.takes_planes else features.to_complex()

    def initial_memory(self) -> Any:
        return split(self.module.initial_memory())

    def init(self, key: Array, features: int) -> Params:
        inputs = self.module.initial_memory(), self.given(Planes.zeros(features))
        return self.module.init(key, *inputs).get("params", {})

    def __call__(self, params: Params, memory: Any, features: Planes) -> tuple[Any, Planes]:
        memory, gain = run(self.module, params, joined(memory), self.given(features))
        return split(memory), as_planes(gain)


def find_network(settings: Mapping[str, Any], taps: int) -> GainNetwork:
    """A registered network is given a complex array, unless it only works on `Planes`."""
    name, others = settings.get("name"), {k: v for k, v in settings.items() if k != "name"}
    module = call_build("network", name, taps, **others)
    if not registered("network", name):
        return GainNetwork(module, takes_planes=True)
    problems = []
    for network in (GainNetwork(module, False), GainNetwork(module, True)):

        def gain(network: GainNetwork = network) -> Planes:
            params = network.init(jax.random.key(0), 2 * taps + 1)
            return network(params, network.initial_memory(), Planes.zeros(2 * taps + 1))[1]

        try:
            shape = jax.eval_shape(gain).re.shape
        except (AttributeError, TypeError, ValueError) as error:
            problems.append(error)
            continue
        if shape != (taps,):
            raise InputError(f"the network {name!r} must give {taps} gains, not the shape {shape}")
        return network
    raise InputError(f"the network {name!r} failed: {first_line(problems[0])}") from problems[0]
