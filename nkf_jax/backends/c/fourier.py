"""Rewrites a function without complex numbers, and its real FFTs as two small matrix products.

With size = a * b, sample n = n_a * b + n_b and bin k = k_b * a + k_a, the transform is a DFT over
n_a, a twiddle, and a DFT over n_b. That takes more multiplications than a radix-2 FFT, but they
run at the core's peak, on any vector width and for any size.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float

from nkf_jax.backends.c.errors import UnsupportedError
from nkf_jax.backends.c.nodes import padded
from nkf_jax.backends.c.views import VIEWS
from nkf_jax.backends.tracing import as_in_jax, walk
from nkf_jax.dsp.planes import Planes


def _factors(size: int, inverse: bool) -> tuple[int, int]:
    """The pair that takes the fewest whole vectors of work."""

    def work(a: int) -> int:
        b = size // a
        return a * padded(b) * (a + 2 * b) if inverse else b * padded(a) * (a + b)

    a = min((a for a in range(1, size + 1) if size % a == 0), key=work)
    return a, size // a


def _turns(rows: int, columns: int, period: int) -> Planes:
    z = np.exp(-2j * np.pi * np.outer(np.arange(rows), np.arange(columns)) / period)
    return Planes._make(jnp.asarray(part.astype(np.float32)) for part in (z.real, z.imag))


def _folded(rows: Float[Array, "count columns"]) -> tuple[Array, Array]:
    """Row n plus and minus row -n. Cosines need only the sums, and sines the differences."""
    pairs = (len(rows) - 1) // 2
    lower, upper = rows[1 : 1 + pairs], rows[len(rows) - pairs :][::-1]
    return jnp.concatenate(
        [rows[:1], lower + upper, rows[1 + pairs : len(rows) - pairs]]
    ), lower - upper


def _twiddled(z: Planes, turns: Planes) -> Planes:
    return (z.map(jnp.ravel) * turns.map(jnp.ravel)).map(lambda part: part.reshape(z.re.shape))


@jax.jit
def _rfft(signal: Float[Array, " size"]) -> Planes:
    size = len(signal)
    a, b = _factors(size, inverse=False)
    (sums, differences), first = _folded(signal.reshape(a, b)), _turns(a // 2 + 1, a, a)
    z = Planes(sums.T @ first.re, differences.T @ first.im[1 : 1 + len(differences)])
    z, last = _twiddled(z, _turns(b, a, size)), _turns(b // 2 + 1, b // 2 + 1, b)
    (re_sums, re_differences), (im_sums, im_differences) = map(_folded, z)
    sines = last.im[:, 1 : 1 + len(re_differences)]
    re = jnp.hstack([last.re, -sines]) @ jnp.vstack([re_sums, im_differences])
    im = jnp.hstack([last.re, sines]) @ jnp.vstack([im_sums, re_differences])
    return Planes(re.ravel(), im.ravel()).at(np.s_[: size // 2 + 1])


@functools.partial(jax.jit, static_argnames="size")
def _irfft(spectrum: Planes, size: int) -> Float[Array, " size"]:
    a, b = _factors(size, inverse=True)
    bins, rows, pairs = len(spectrum.re), b // 2 + 1, (a - 1) // 2
    mirrored = np.where(2 * np.arange(bins) % size == 0, 1, 2).astype(np.float32) / size
    # Scaled after the padding, the rows lie whole in memory, and are transposed with no copy.
    room = 0, rows * a - bins
    whole = spectrum.map(
        lambda part: (jnp.pad(part, room) * np.pad(mirrored, room)).reshape(rows, a)
    )
    columns, first = jnp.vstack(whole).T, _turns(rows, b, b).conj()
    z = Planes(
        columns @ jnp.vstack([first.re, -first.im]), columns @ jnp.vstack([first.im, first.re])
    )
    z, last = _twiddled(z, _turns(a, b, size).conj()), _turns(a // 2 + 1, a, a)
    even, odd = last.re @ z.re, last.im @ z.im
    return jnp.vstack([even + odd, (even - odd)[1 : 1 + pairs][::-1]]).ravel()


def _transform(equation: JaxprEqn, operand: Any) -> Any:
    kind, sizes = equation.params["fft_type"], equation.params["fft_lengths"]
    if kind not in (lax.FftType.RFFT, lax.FftType.IRFFT) or len(sizes) != 1:
        raise UnsupportedError("fft, other than rfft and irfft along one axis")
    rows = jax.tree.leaves(operand)[0].shape[:-1]
    one = _rfft if kind == lax.FftType.RFFT else functools.partial(_irfft, size=sizes[0])
    results = [one(jax.tree.map(operator.itemgetter(row), operand)) for row in np.ndindex(rows)]
    return jax.tree.map(lambda *xs: jnp.stack(xs).reshape(*rows, -1), *results)


_ON_PLANES: dict[str, Callable[..., Any]] = {
    "complex": lambda re, im: Planes(*jnp.broadcast_arrays(re, im)),
    "real": lambda z: z.re,
    "imag": lambda z: z.im,
    "conj": Planes.conj,
    "neg": lambda z: z.scale(-1.0),
    "abs": lambda z: jnp.sqrt(z.power()),
    "add": Planes.__add__,
    "sub": Planes.__sub__,
    "mul": Planes.__mul__,
}


def _split(value: Any) -> Any:
    is_complex = not isinstance(value, Planes) and jnp.iscomplexobj(value)
    return Planes(value.real, value.imag) if is_complex else value


def _rule(equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
    name, operands = equation.primitive.name, [_split(x) for x in operands]
    if name == "fft":
        return [_transform(equation, operands[0])]
    if name == "convert_element_type" and np.dtype(equation.params["new_dtype"]).kind == "c":
        x = operands[0]
        return [x if isinstance(x, Planes) else Planes(1.0 * x, jnp.zeros(jnp.shape(x)))]
    if name != "complex" and not any(isinstance(x, Planes) for x in operands):
        return as_in_jax(equation, operands)
    if name in _ON_PLANES:
        return [_ON_PLANES[name](*operands)]
    if name in VIEWS:
        parts = (as_in_jax(equation, part) for part in zip(*operands, strict=True))
        return [Planes(*pair) for pair in zip(*parts, strict=True)]
    if name == "dot_general":
        (a, b), dimensions = operands, equation.params["dimension_numbers"]
        dot = functools.partial(lax.dot_general, dimension_numbers=dimensions)
        return [Planes(dot(a.re, b.re) - dot(a.im, b.im), dot(a.re, b.im) + dot(a.im, b.re))]
    raise UnsupportedError(f"{name} on complex numbers")


def real_only(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function whose arguments and results are real."""

    def rewritten(*args: Any) -> Any:
        jaxpr, outputs = jax.make_jaxpr(function, return_shape=True)(*args)
        results = walk(jaxpr, jax.tree.leaves(args), _rule)
        return jax.tree.unflatten(jax.tree.structure(outputs), results)

    return rewritten
