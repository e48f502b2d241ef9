"""Networks that hear more than one bin, and give each band a context."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from nkf_jax.networks.layers import Dense, Gru, tanh

MESSAGE = 6
"""Values that each band sends to the network that hears them all."""


class BandNetwork(nn.Module):
    """Shared by all bands. From one band's features to its own context, and its message."""

    head: int

    @nn.compact
    def __call__(
        self, memory: Float[Array, " hidden"], features: Float[Array, " features"]
    ) -> tuple[Float[Array, " hidden"], Float[Array, " head"], Float[Array, " message"]]:
        x = jnp.maximum(Dense(len(memory), init_scale=2.0, name="input")(features), 0.0)
        memory = Gru(name="gru")(memory, x)
        context = Dense(self.head, name="context")(memory)
        return memory, context, Dense(MESSAGE, init_scale=2.0, name="message")(memory)


class SpectrumNetwork(nn.Module):
    """From a few values of every band to a context for each."""

    head: int

    @nn.compact
    def __call__(
        self, memory: Float[Array, " hidden"], pooled: Float[Array, "features bands"]
    ) -> tuple[Float[Array, " hidden"], Float[Array, "head bands"]]:
        x = tanh(Dense(len(memory), name="input")(pooled.ravel()))
        memory = Gru(name="gru")(memory, x)
        context = Dense(self.head * pooled.shape[1], name="context")(memory)
        return memory, context.reshape(self.head, -1)
