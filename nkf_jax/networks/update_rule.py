"""Meta-AF's network, with true complex products.

A complex vector is its real part followed by its imaginary part, and activations act on each.
"""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from nkf_jax.dsp.planes import Planes
from nkf_jax.networks.layers import matmul, sigmoid, uniform


class _Linear(nn.Module):
    features: int
    biased: bool = True

    @nn.compact
    def __call__(self, x: Float[Array, " inputs"]) -> Float[Array, " outputs"]:
        re, im = jnp.split(x, 2)
        draw, shape = uniform((1.5 / len(re)) ** 0.5), (self.features, len(re))
        a, b = self.param("real", draw, shape), self.param("imag", draw, shape)
        y = jnp.concatenate([matmul(a, re) - matmul(b, im), matmul(a, im) + matmul(b, re)])
        return y + self.param("bias", nn.initializers.zeros, y.shape) if self.biased else y


class _Gru(nn.Module):
    @nn.compact
    def __call__(
        self, state: Float[Array, " parts"], x: Float[Array, " parts"]
    ) -> Float[Array, " parts"]:
        def gate(name: str, memory: Array) -> Array:
            size = len(state) // 2
            from_memory = _Linear(size, biased=False, name=f"{name}_memory")(memory)
            return _Linear(size, name=f"{name}_input")(x) + from_memory

        reset, update = sigmoid(gate("reset", state)), sigmoid(gate("update", state))
        candidate = jnp.tanh(gate("candidate", reset * state))
        return candidate + update * (state - candidate)


class UpdateRule(nn.Module):
    """Linear, ReLU, GRU layers, linear, ReLU, linear."""

    outputs: int

    @nn.compact
    def __call__(
        self, memory: Float[Array, "layers parts"], features: Planes
    ) -> tuple[Float[Array, "layers parts"], Planes]:
        hidden = memory.shape[1] // 2
        x = jnp.maximum(_Linear(hidden, name="input")(jnp.concatenate(features)), 0.0)
        states = []
        for layer, state in enumerate(jnp.unstack(memory)):
            x = _Gru(name=f"gru_{layer}")(state, x)
            states.append(x)
        x = jnp.maximum(_Linear(hidden, name="head")(x), 0.0)
        return jnp.stack(states), Planes(*jnp.split(_Linear(self.outputs, name="update")(x), 2))
