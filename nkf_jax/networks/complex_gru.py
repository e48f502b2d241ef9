"""The paper's gain network, as its authors released it."""

import flax.linen as nn

from nkf_jax.dsp.planes import Planes
from nkf_jax.networks.layers import ComplexDense, ComplexGru, ComplexPrelu

Memory = tuple[tuple[Planes, Planes], ...]


class GainNetwork(nn.Module):
    """Dense, PReLU, GRU layers, dense, PReLU, dense: from 2 * taps + 1 features to the gain."""

    taps: int
    width: int
    hidden: int
    layers: int
    mix_parts: bool

    @nn.nowrap
    def initial_memory(self) -> Memory:
        return ((Planes.zeros(self.hidden), Planes.zeros(self.hidden)),) * self.layers

    @nn.compact
    def __call__(self, memory: Memory, features: Planes) -> tuple[Memory, Planes]:
        x = ComplexDense(self.width, self.mix_parts, name="input")(features)
        x = ComplexPrelu(name="input_prelu")(x)
        updated = []
        for layer, state in enumerate(memory):
            state, x = ComplexGru(name=f"gru_{layer}")(state, x)
            updated.append(state)
        x = ComplexDense(self.width, self.mix_parts, name="head")(x)
        x = ComplexPrelu(name="head_prelu")(x)
        # A gain near zero keeps the untrained filter stable.
        gain = ComplexDense(self.taps, self.mix_parts, init_scale=0.01, name="gain")(x)
        return tuple(updated), gain


def build(
    taps: int, width: int = 18, hidden: int = 18, layers: int = 1, mix_parts: bool = False
) -> GainNetwork:
    return GainNetwork(taps, width, hidden, layers, mix_parts)
