"""Delays the reference as the aligner says, by fractions of a sample too."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from nkf_jax.filters.layout import Layout
from nkf_jax.filters.protocol import Cues
from nkf_jax.networks.layers import matmul
from nkf_jax.pipeline.cues import LEAD_SECONDS, lead_cue
from nkf_jax.runtime.controls import DelayEstimate

_REACH = 12
"""Samples that the interpolator reads on either side."""
_DEGREE = 5


class Line(NamedTuple):
    ring: Float[Array, "channels length"]
    """With room for one read of silence at either end, so that a read can wrap around."""
    end: Float[Array, ""]
    """Where in the ring the latest hop ends."""


class Delayed(NamedTuple):
    ref: Float[Array, "channels hop"]
    cues: Cues


def _span(layout: Layout) -> int:
    return layout.hop + 2 * _REACH


def init(layout: Layout, longest: int) -> Line:
    length = layout.hop * (2 + (longest + 2 * _REACH) // layout.hop)
    return Line(jnp.zeros((layout.ref_channels, length + 2 * _span(layout))), jnp.zeros(()))


def _kernel(fraction: Float[Array, ""]) -> Float[Array, " taps"]:
    """A windowed sinc, as a polynomial in the fraction. At 0 it is exactly a single 1."""
    fractions, taps = np.linspace(-0.5, 0.5, 41)[:, None], np.arange(-_REACH, _REACH + 1)
    exact = np.sinc(taps + fractions) * np.cos((taps + fractions) * np.pi / (2 * _REACH + 1)) ** 2
    terms = np.linalg.lstsq(fractions ** np.arange(1, _DEGREE + 1), exact - (taps == 0))[0]
    powers = jnp.stack([fraction**n for n in range(1, _DEGREE + 1)])
    return (taps == 0) + matmul(powers, terms.astype(np.float32))


def _read(layout: Layout, line: Line, delay: Float[Array, ""]) -> Float[Array, "channels span"]:
    """The latest hop, so much delayed, and `_REACH` samples on either side."""
    span = _span(layout)
    length = line.ring.shape[1] - 2 * span
    start = span + line.end - layout.hop - _REACH - delay
    # A slice that would pass an end is held back to the silence there.
    first, second, third = (
        lax.dynamic_slice_in_dim(
            line.ring, at.astype(jnp.int32), span, 1, allow_negative_indices=False
        )
        for at in (jnp.maximum(start - length, 0), jnp.maximum(start, 0), start + length)
    )
    return first + second + third


def step(
    layout: Layout,
    line: Line,
    ref: Float[Array, "channels hop"],
    estimate: DelayEstimate,
    age: Float[Array, ""],
) -> tuple[Line, Delayed]:
    """`age` is the number of hops since the estimate."""
    hop = layout.hop
    start = jnp.where(line.end < line.ring.shape[1] - 2 * _span(layout), line.end, 0)
    at = (start + _span(layout)).astype(jnp.int32)
    line = Line(
        lax.dynamic_update_slice_in_dim(line.ring, ref, at, 1, allow_negative_indices=False),
        start + hop,
    )
    delay = jnp.maximum(estimate.delay + estimate.rate * hop * age, 0)
    whole = jnp.floor(delay + 0.5)
    # Interpolation needs later samples, which a reference with almost no delay does not have.
    kernel = _kernel(jnp.where(whole >= _REACH, delay - whole, 0))
    span = _read(layout, line, whole)
    terms = (weight * span[:, i : i + hop] for i, weight in enumerate(jnp.unstack(kernel)))
    aligned = functools.reduce(jnp.add, terms)

    early = _read(layout, line, jnp.maximum(whole - round(LEAD_SECONDS * layout.sample_rate), 0))
    lead = lead_cue(*(jnp.sum(x[:, _REACH:-_REACH] ** 2) for x in (early, span)))
    # What passes may be an echo at another delay than the guess. A model must not learn to keep it.
    is_guess = (estimate.found == 0) & (estimate.delay > 0)
    uncertain = jnp.maximum(estimate.delay_uncertain, estimate.passes * is_guess)
    return line, Delayed(aligned, Cues(lead, uncertain, estimate.moved * (age == 0)))
