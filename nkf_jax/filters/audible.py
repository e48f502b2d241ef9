"""Spares a filter the bins that nobody hears. They take the gain of the highest that it has."""

import jax.numpy as jnp
import numpy as np

from nkf_jax.dsp.planes import Planes
from nkf_jax.filters.averages import TINY
from nkf_jax.filters.layout import Layout
from nkf_jax.filters.protocol import Filter, Frame, Output, Params, State

HIGHEST_HERTZ = 20000
_GUIDING_SHARE = 0.1
"""Of the audible bins, at their top."""

OnSpectra = Filter[State, Frame[Planes], Output[Planes]]


def audible_part(layout: Layout) -> Layout:
    if layout.sample_rate <= 2 * HIGHEST_HERTZ:
        return layout
    return layout._replace(frequencies=layout.frequencies[layout.frequencies < HIGHEST_HERTZ])


def over_all_bins(filter_: OnSpectra, audible: int, bins: int) -> OnSpectra:
    """`filter_` was built for the first `audible` bins."""
    low, high = np.s_[..., :audible], np.s_[audible:]
    guide = np.s_[int((1 - _GUIDING_SHARE) * audible) : audible]

    def extended(out: Planes, mic: Planes) -> Planes:
        left, heard = (jnp.sum(x.at(guide).power()) + TINY for x in (out, mic))
        rest = mic.at(high).scale(jnp.sqrt(jnp.minimum(left / heard, 1.0)))
        return Planes._make(jnp.concatenate(parts) for parts in zip(out, rest, strict=True))

    def step(params: Params, state: State, frame: Frame[Planes]) -> tuple[State, Output[Planes]]:
        heard = frame._replace(ref=frame.ref.at(low), mic=frame.mic.at(low))
        state, output = filter_.step(params, state, heard)
        return state, Output._make(extended(out, frame.mic) for out in output)

    return filter_ if audible == bins else filter_._replace(step=step)
