"""Complex arithmetic on separate real and imaginary planes.

Vector instructions work on real numbers, and ONNX has no others.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float


class Planes(NamedTuple):
    """A complex array."""

    re: Float[Array, "*shape"]
    im: Float[Array, "*shape"]

    @staticmethod
    def of(z: Complex[Array, "*shape"]) -> Planes:
        return Planes(z.real, z.imag)

    @staticmethod
    def zeros(*shape: int) -> Planes:
        return Planes(jnp.zeros(shape), jnp.zeros(shape))

    @staticmethod
    def stack(items: Sequence[Planes]) -> Planes:
        return Planes(jnp.stack([z.re for z in items]), jnp.stack([z.im for z in items]))

    def unstack(self) -> list[Planes]:
        return [Planes(*z) for z in zip(jnp.unstack(self.re), jnp.unstack(self.im), strict=True)]

    def at(self, index: object) -> Planes:
        return self.map(lambda part: part[index])

    def map(self, function: Callable[[Array], Array]) -> Planes:
        return Planes(function(self.re), function(self.im))

    def __add__(self, other: Planes) -> Planes:  # type: ignore[override]
        return Planes(self.re + other.re, self.im + other.im)

    def __sub__(self, other: Planes) -> Planes:
        return Planes(self.re - other.re, self.im - other.im)

    def __mul__(self, other: Planes) -> Planes:  # type: ignore[override]
        return Planes(
            self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re
        )

    def scale(self, factor: Array | float) -> Planes:
        return Planes(self.re * factor, self.im * factor)

    def conj(self) -> Planes:
        return Planes(self.re, -self.im)

    def power(self) -> Float[Array, "*shape"]:
        return self.re**2 + self.im**2

    def spread(self, count: int, axis: int = 0) -> Planes:
        """Repeats the array along a new axis."""
        shape = (*self.re.shape[:axis], count, *self.re.shape[axis:])
        return self.map(lambda part: jnp.broadcast_to(jnp.expand_dims(part, axis), shape))

    def dot(self, other: Planes) -> Planes:
        """The sum of products over the first axis, with no conjugate."""
        return (self * other).map(lambda part: part.sum(axis=0))

    def to_complex(self) -> Complex[Array, "*shape"]:
        return lax.complex(self.re, self.im)
