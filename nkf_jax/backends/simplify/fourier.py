"""Real FFTs, in terms of whole rows.

The first stage is a matrix product, which leaves short DFTs that fill a vector each. Later stages
join those, a few at a time, by plain arithmetic. So no shuffle is needed, at any vector width.
"""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float

from nkf_jax.backends.c.ir import padded
from nkf_jax.dsp.planes import Planes
from nkf_jax.errors import UnsupportedError

_HIGHEST_RADIX = 8
_STAGE_WORK = 17
"""For each sample, in multiply-adds of a matrix product."""


def _radices(size: int) -> list[int]:
    divisors = [r for r in range(2, size + 1) if size % r == 0]
    if not divisors:
        return []
    radix = max((r for r in divisors if r <= _HIGHEST_RADIX), default=divisors[0])
    return [radix, *_radices(size // radix)]


def _first_size(size: int) -> int:
    def work(a: int) -> int:
        stages = sum(max(_STAGE_WORK, radix) for radix in _radices(size // a))
        # Stages move runs of this length, which is slow unless they are whole vectors.
        return padded(a) + stages * (1 if a == padded(a) else 2)

    return min((a for a in range(1, size + 1) if size % a == 0), key=work)


def _turns(rows: int, columns: int, period: int, repeats: int = 1) -> Planes:
    """Zeros and ones are exact, so that they cost nothing."""
    z = np.exp(-2j * np.pi * np.outer(np.arange(rows), np.arange(columns)) / period).round(12)
    z = np.tile(z, repeats)
    return Planes._make(jnp.asarray(part.astype(np.float32)) for part in (z.real, z.imag))


def _folded(rows: Float[Array, "count columns"]) -> tuple[Array, Array]:
    """Row n plus and minus row -n. Cosines need only the sums, and sines the differences."""
    pairs = (len(rows) - 1) // 2
    lower, upper = rows[1 : 1 + pairs], rows[len(rows) - pairs :][::-1]
    return jnp.concatenate(
        [rows[:1], lower + upper, rows[1 + pairs : len(rows) - pairs]]
    ), lower - upper


def _across_rows(z: Planes) -> Planes:
    """The DFT over a few rows."""
    radix = len(z.re)
    turns, paired = _turns(radix // 2 + 1, radix // 2 + 1, radix), slice(1, (radix + 1) // 2)
    (re_sums, re_differences), (im_sums, im_differences) = map(_folded, z)

    def unfolded(even: Array, odd: Array) -> Array:
        upper = (even[paired] - odd)[::-1]
        return jnp.vstack([even[:1], even[paired] + odd, even[paired.stop :], upper])

    sines = turns.im[paired, paired]
    return Planes(
        unfolded(turns.re @ re_sums, -sines @ im_differences),
        unfolded(turns.re @ im_sums, sines @ re_differences),
    )


def _stage(z: Planes, radix: int) -> Planes:
    """Joins so many rows into each."""
    rows, width = z.re.shape
    turns = _turns(radix, width, radix * width, repeats=rows // radix)
    z = z.map(lambda part: part.reshape(radix, -1))
    # The first row's turns are all 1.
    z = _across_rows(Planes.stack([z.at(0), *(z * turns).unstack()[1:]]))
    return z.map(lambda x: x.reshape(radix, -1, width).swapaxes(0, 1).reshape(-1, radix * width))


def _joined(z: Planes) -> Planes:
    """Row r is the DFT of every so many samples from r on. Gives that of all the samples."""
    return functools.reduce(_stage, _radices(len(z.re)), z).at(0)


@jax.jit
def _rfft(signal: Float[Array, " size"]) -> Planes:
    a = _first_size(len(signal))
    (sums, differences), first = _folded(signal.reshape(a, -1)), _turns(a // 2 + 1, a, a)
    z = Planes(sums.T @ first.re, differences.T @ first.im[1 : 1 + len(differences)])
    return _joined(z).at(np.s_[: len(signal) // 2 + 1])


@functools.partial(jax.jit, static_argnames="size")
def _irfft(spectrum: Planes, size: int) -> Float[Array, " size"]:
    """The real part of the DFT of the conjugate, with the mirrored bins counted twice."""
    a, bins = _first_size(size), len(spectrum.re)
    rows = -(-bins * a // size)
    mirrored = np.where(2 * np.arange(bins) % size == 0, 1, 2).astype(np.float32) / size
    # Scaled after the padding, the rows lie whole in memory, and are transposed with no copy.
    room = 0, rows * size // a - bins
    whole = spectrum.map(
        lambda part: (jnp.pad(part, room) * np.pad(mirrored, room)).reshape(rows, -1)
    )
    columns, first = jnp.vstack(whole).T, _turns(rows, a, a)
    z = Planes(
        columns @ jnp.vstack([first.re, first.im]), columns @ jnp.vstack([first.im, -first.re])
    )
    return _joined(z).re


def transform(equation: JaxprEqn, operand: Any) -> Any:
    kind, sizes = equation.params["fft_type"], equation.params["fft_lengths"]
    if kind not in (lax.FftType.RFFT, lax.FftType.IRFFT) or len(sizes) != 1:
        raise UnsupportedError("fft, other than rfft and irfft along one axis")
    rows = jax.tree.leaves(operand)[0].shape[:-1]
    one = _rfft if kind == lax.FftType.RFFT else functools.partial(_irfft, size=sizes[0])
    results = [one(jax.tree.map(operator.itemgetter(row), operand)) for row in np.ndindex(rows)]
    return jax.tree.map(lambda *xs: jnp.stack(xs).reshape(*rows, -1), *results)
