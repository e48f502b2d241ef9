"""Real and complex layers that act on one bin's vector. The real ones also take columns.

Kernels have the shape (outputs, inputs). A complex parameter is one complex64 array.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Inexact

from nkf_jax.dsp.planes import Planes


def uniform(bound: float, complex_valued: bool = False) -> Callable[..., Array]:
    """An initialiser that draws each real value from (-bound, bound)."""

    def draw(key: Array, shape: tuple[int, ...]) -> Array:
        parts = jax.random.uniform(key, (2, *shape), minval=-bound, maxval=bound)
        return lax.complex(parts[0], parts[1]) if complex_valued else parts[0]

    return draw


def matmul(left: Array, right: ArrayLike) -> Array:
    # Accelerators round the factors by default, which a recurrence would accumulate.
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def affine(
    kernel: Float[Array, "outputs inputs"],
    bias: Float[Array, " outputs"],
    x: Float[Array, "inputs *copies"],
) -> Float[Array, "outputs *copies"]:
    return matmul(kernel, x) + jnp.expand_dims(bias, range(1, x.ndim))


def run(module: nn.Module, params: Mapping[str, Any], *inputs: Any, **more: Any) -> Any:
    return module.apply({"params": params}, *inputs, **more)


def tanh(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.tanh(x)


def sigmoid(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The logistic function, through tanh."""
    return 0.5 + 0.5 * tanh(0.5 * x)


class GruWeights(NamedTuple):
    """Rows are ordered reset, update, candidate, as in PyTorch."""

    input_kernel: Inexact[Array, "gates inputs"]
    input_bias: Inexact[Array, " gates"]
    hidden_kernel: Inexact[Array, "gates hidden"]
    hidden_bias: Inexact[Array, " gates"]


def gru_weights(module: nn.Module, inputs: int, hidden: int, complex_valued: bool) -> GruWeights:
    draw = uniform(hidden**-0.5, complex_valued)
    shapes = (3 * hidden, inputs), (3 * hidden,), (3 * hidden, hidden), (3 * hidden,)
    named = zip(GruWeights._fields, shapes, strict=True)
    return GruWeights(*(module.param(name, draw, shape) for name, shape in named))


def gru(
    weights: GruWeights, state: Float[Array, "hidden *copies"], x: Float[Array, "inputs *copies"]
) -> Float[Array, "hidden *copies"]:
    from_input = jnp.split(affine(weights.input_kernel, weights.input_bias, x), 3)
    from_state = jnp.split(affine(weights.hidden_kernel, weights.hidden_bias, state), 3)
    reset = sigmoid(from_input[0] + from_state[0])
    update = sigmoid(from_input[1] + from_state[1])
    candidate = tanh(from_input[2] + reset * from_state[2])
    return candidate + update * (state - candidate)


class Dense(nn.Module):
    features: int
    init_scale: float = 1.0

    @nn.compact
    def __call__(self, x: Float[Array, "inputs *copies"]) -> Float[Array, "features *copies"]:
        draw = uniform(self.init_scale * len(x) ** -0.5)
        kernel = self.param("kernel", draw, (self.features, len(x)))
        return affine(kernel, self.param("bias", draw, (self.features,)), x)


class Gru(nn.Module):
    @nn.compact
    def __call__(
        self, state: Float[Array, "hidden *copies"], x: Float[Array, "inputs *copies"]
    ) -> Float[Array, "hidden *copies"]:
        return gru(gru_weights(self, len(x), len(state), complex_valued=False), state, x)


class ComplexDense(nn.Module):
    """With `mix_parts`, a true complex product; without, one real layer for each part."""

    features: int
    mix_parts: bool
    init_scale: float = 1.0

    @nn.compact
    def __call__(self, x: Planes) -> Planes:
        draw = uniform(self.init_scale * len(x.re) ** -0.5, complex_valued=True)
        kernel = self.param("kernel", draw, (self.features, len(x.re)))
        bias = self.param("bias", draw, (self.features,))
        if not self.mix_parts:
            return Planes(
                affine(kernel.real, bias.real, x.re), affine(kernel.imag, bias.imag, x.im)
            )
        return Planes(
            affine(kernel.real, bias.real, x.re) - matmul(kernel.imag, x.im),
            affine(kernel.real, bias.imag, x.im) + matmul(kernel.imag, x.re),
        )


class ComplexPrelu(nn.Module):
    """PReLU on each part, with one real slope."""

    @nn.compact
    def __call__(self, x: Planes) -> Planes:
        slope = self.param("slope", nn.initializers.constant(0.25), ())
        return x.map(lambda part: jnp.where(part >= 0, part, slope * part))


class ComplexGru(nn.Module):
    """Two real GRUs, R and I, stored as the two parts of complex weights.

    Each runs on both parts of the input with a state of its own. The output is
    (R(re) - I(im)) + j (I(re) + R(im)).
    """

    @nn.compact
    def __call__(
        self, state: tuple[Planes, Planes], x: Planes
    ) -> tuple[tuple[Planes, Planes], Planes]:
        weights = gru_weights(self, len(x.re), len(state[0].re), complex_valued=True)

        def on_both_parts(part: Callable[[Array], Array], previous: Planes) -> Planes:
            real_weights = GruWeights(*map(part, weights))
            return Planes(
                gru(real_weights, previous.re, x.re), gru(real_weights, previous.im, x.im)
            )

        r, i = on_both_parts(jnp.real, state[0]), on_both_parts(jnp.imag, state[1])
        return (r, i), Planes(r.re - i.im, i.re + r.im)
