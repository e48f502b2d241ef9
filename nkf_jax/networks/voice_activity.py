"""The voice detector's network."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from nkf_jax.networks.layers import Dense, Gru

_IN_EACH_BAND = 8


class DetectorNetwork(nn.Module):
    """One layer that the bands share, and then a GRU. It gives the log of the odds of a voice."""

    @nn.compact
    def __call__(
        self, memory: Float[Array, " hidden"], features: Float[Array, "features bands"]
    ) -> tuple[Float[Array, " hidden"], Float[Array, ""]]:
        bands = jnp.maximum(Dense(_IN_EACH_BAND, init_scale=2.0, name="band")(features), 0.0)
        x = jnp.maximum(Dense(len(memory), init_scale=2.0, name="input")(bands.ravel()), 0.0)
        memory = Gru(name="gru")(memory, x)
        return memory, 4 * Dense(1, name="voice")(memory)[0]
