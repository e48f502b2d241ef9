"""The denoiser's network: a GRU in every group of bands, one for them all, and another in each."""

from typing import NamedTuple

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from nkf_jax.networks.bands_and_spectrum import MESSAGE, SpectrumNetwork
from nkf_jax.networks.layers import Dense, Gru, matmul, uniform

_CONTEXT = 8


class Memory(NamedTuple):
    first: Float[Array, "hidden groups"]
    spectrum: Float[Array, " spectrum_hidden"]
    second: Float[Array, "hidden groups"]


class DenoiserNetwork(nn.Module):
    outputs: int
    tells_voice: bool

    @nn.compact
    def __call__(
        self,
        old: Memory,
        features: Float[Array, "features groups"],
        company: Float[Array, "more groups"] | None = None,
    ) -> tuple[Memory, Float[Array, "outputs groups"], Float[Array, ""] | None]:
        hidden, groups = old.first.shape
        place = self.param("place", uniform(0.3), (2 * hidden, groups))
        x = Dense(hidden, init_scale=2.0, name="input")(features) + place[:hidden]
        if company is not None:
            # From zero, so that an isolator starts as the very denoiser that it is made of.
            x += Dense(hidden, init_scale=0.0, name="company")(company)
        x = jnp.maximum(x, 0.0)
        first = Gru(name="first")(old.first, x)

        messages = Dense(MESSAGE, init_scale=2.0, name="message")(first)
        spectrum, context = SpectrumNetwork(_CONTEXT, name="spectrum")(old.spectrum, messages)
        mixing = self.param("mixing", uniform(groups**-0.5), (groups, groups))
        mixed = matmul(Dense(hidden // 2, init_scale=2.0, name="shared")(first), mixing)

        heard = jnp.concatenate([first, mixed, context])
        y = jnp.maximum(Dense(hidden, init_scale=2.0, name="joined")(heard) + place[hidden:], 0.0)
        second = Gru(name="second")(old.second, y)
        told = Dense(self.outputs, init_scale=0.3, name="output")(jnp.concatenate([second, x]))
        whole = jnp.concatenate([spectrum, second.mean(axis=1)])
        voice = 4 * Dense(1, name="voice")(whole)[0] if self.tells_voice else None
        return Memory(first, spectrum, second), told, voice
