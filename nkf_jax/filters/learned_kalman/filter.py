"""The learned Kalman filter on a whole spectrum, which it cuts into three.

The bins in its groups get the networks of `core`. Those above get a plain filter, suppressed by
the gain that the highest groups had. Those that nobody hears only take a gain.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nkf_jax.dsp.planes import Planes
from nkf_jax.filters import treble
from nkf_jax.filters.averages import TINY, gain_down_to, ratio, root
from nkf_jax.filters.groups import Groups, members, zones_of
from nkf_jax.filters.layout import Layout
from nkf_jax.filters.learned_kalman.core import Heard, State, make_core
from nkf_jax.filters.learned_kalman.settings import Settings, resolve
from nkf_jax.filters.protocol import Filter, Frame, Internals, Output, Params, Takes, for_each

_FEWEST_TREBLE_BINS = 16
_GUIDES_TREBLE, _GUIDES_THE_REST = 0.25, 0.1
"""The share of the bins below, at their top, whose gain is taken."""


def takes(**given: Any) -> Takes:
    settings = resolve(**given)
    return Takes(True, settings.ref_channels, cues=settings.context == "bands")


def _audible_bins(settings: Settings, layout: Layout) -> int:
    is_limited = 0 < settings.highest_hertz < layout.sample_rate / 2
    return int(np.sum(layout.frequencies < settings.highest_hertz)) if is_limited else layout.bins


def grouped_bins(settings: Settings, layout: Layout) -> Any:
    """The index of the bins that have networks, in their groups' order."""
    zones = zones_of(settings.groups, layout)
    return members(zones) if zones else np.s_[: _audible_bins(settings, layout)]


def _gain_at_top(out: Planes, before: Planes, share: float) -> Array:
    top = np.s_[int((1 - share) * len(out.re)) : len(out.re)]
    return gain_down_to(jnp.sum(out.at(top).power()) + TINY, jnp.sum(before.at(top).power()))


def _joined(low: Any, high: Any) -> Any:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), low, high)


def _treble_trace(seen: Internals, suppressed: Planes, like: Any) -> Internals:
    """With as many taps as the learned filter's trace `like`, and no covariance."""
    nothing = jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], len(suppressed.re))), like)
    path, gain = jax.tree.map(lambda x, zeros: zeros.at[: len(x)].set(x), seen[:2], nothing[:2])
    assert seen.prior_error
    share = root(ratio(suppressed.power(), seen.prior_error.power()))
    return Internals(path, gain, seen.prior_error, nothing.covariance, share)


def build(layout: Layout, **given: Any) -> Filter[tuple, Frame[Planes], Output[Planes]]:
    """Takes any of `Settings`."""
    settings = resolve(**given)
    zones, pace = zones_of(settings.groups, layout), settings.pace(layout)
    audible, grouped = _audible_bins(settings, layout), grouped_bins(settings, layout)
    learned = len(layout.frequencies[grouped])
    has_treble = audible - learned >= _FEWEST_TREBLE_BINS
    filtered_bins = audible if has_treble else learned
    core, pool = make_core(
        settings,
        layout._replace(
            frequencies=layout.frequencies[grouped], traces=layout.traces or has_treble
        ),
        Groups(zones),
    )

    def init() -> tuple[State, treble.Bin | None]:
        one_bin = treble.init(min(settings.treble_taps, settings.taps) * layout.ref_channels)
        return core.init(), for_each(one_bin, audible - learned) if has_treble else None

    def step(params: Params, state: tuple, frame: Frame[Planes]) -> tuple[tuple, Output[Planes]]:
        (low, high), (ref, mic) = state, (x.at((..., grouped)) for x in (frame.ref, frame.mic))
        powers = jnp.stack([ref.power().reshape(layout.ref_channels, -1).sum(axis=0), mic.power()])
        low, output = core.step(params, low, Heard(ref, mic, frame.cues, pool(powers)))
        if zones:
            output = jax.tree.map(lambda x: x[..., np.argsort(grouped)], output)
        filtered, suppressed, seen = output

        if has_treble and seen and seen.prior_error:
            ref, mic = (x.at(np.s_[..., learned:audible]) for x in (frame.ref, frame.mic))
            each_bin = layout.over_bins(functools.partial(treble.step, pace))
            high, out, above = each_bin({}, high, ref, mic)
            kept = out.scale(_gain_at_top(suppressed, seen.prior_error, _GUIDES_TREBLE))
            filtered, suppressed = _joined((filtered, suppressed), (out, kept))
            seen = _joined(seen, _treble_trace(above, kept, seen)) if layout.traces else None

        if rest := layout.bins - filtered_bins:
            unheard = frame.mic.at(np.s_[filtered_bins:])
            filtered, suppressed = (
                _joined(x, unheard.scale(_gain_at_top(x, frame.mic, _GUIDES_THE_REST)))
                for x in (filtered, suppressed)
            )
            seen = jax.tree.map(lambda x: jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, rest)]), seen)
        return (low, high), Output(filtered, suppressed, seen)

    return Filter(init, step, core.init_params)
