"""Spares a filter the bins that nobody hears. They take the gain of the highest that it has."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nkf_jax.dsp.planes import Planes
from nkf_jax.filters.averages import TINY, ratio, root
from nkf_jax.filters.layout import Layout
from nkf_jax.filters.protocol import Filter, Frame, Output, Params, State

_GUIDING_SHARE = 0.1
"""Of the audible bins, at their top."""

OnSpectra = Filter[State, Frame[Planes], Output[Planes]]


def audible_part(layout: Layout, highest_hertz: float) -> Layout:
    if not 0 < highest_hertz < layout.sample_rate / 2:
        return layout
    return layout._replace(frequencies=layout.frequencies[layout.frequencies < highest_hertz])


def joined_bins(low: Output[Planes], high: Output[Planes]) -> Output[Planes]:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), low, high)


def over_all_bins(filter_: OnSpectra, audible: int, bins: int) -> OnSpectra:
    """`filter_` was built for the first `audible` bins."""
    low, high = np.s_[..., :audible], np.s_[audible:]
    guide = np.s_[int((1 - _GUIDING_SHARE) * audible) : audible]

    def extended(out: Planes, mic: Planes) -> Planes:
        left, heard = (jnp.sum(x.at(guide).power()) for x in (out, mic))
        rest = mic.at(high).scale(root(jnp.minimum(ratio(left + TINY, heard), 1.0)))
        return Planes._make(jnp.concatenate(parts) for parts in zip(out, rest, strict=True))

    def padded(values: Array) -> Array:
        return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, bins - audible)])

    def step(params: Params, state: State, frame: Frame[Planes]) -> tuple[State, Output[Planes]]:
        heard = frame._replace(ref=frame.ref.at(low), mic=frame.mic.at(low))
        state, output = filter_.step(params, state, heard)
        filtered, suppressed = (extended(out, frame.mic) for out in output[:2])
        return state, Output(filtered, suppressed, jax.tree.map(padded, output.internals))

    def survey(frame: Frame[Planes]) -> Array:
        assert filter_.survey
        return filter_.survey(frame._replace(ref=frame.ref.at(low), mic=frame.mic.at(low)))

    wider = filter_._replace(step=step, survey=survey if filter_.survey else None)
    return filter_ if audible == bins else wider
