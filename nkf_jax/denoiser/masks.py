"""The denoiser. From the canceller's output X and the echo that it removed, in each frame:

    b, c, t = network(band features)        a bias, weights and a timing, each over a few bins
    g = sigmoid(b + c · bin features)       the gain of a bin
    Y[k] = g (X[k] + t X[k-1] + t* X[k+1])
    out = least X + (1 - least) Y

Mixing in the neighbours is a gain that varies within the frame, which can cut out a click.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nkf_jax.denoiser import spectrum as features
from nkf_jax.denoiser.mel import mel_bands
from nkf_jax.denoiser.spectrum import History, Spectrum
from nkf_jax.dsp.planes import Planes
from nkf_jax.errors import InputError
from nkf_jax.filters.averages import TINY, gain_down_to
from nkf_jax.filters.bands import TOP
from nkf_jax.filters.layout import Layout
from nkf_jax.filters.levels import PACE_SECONDS
from nkf_jax.filters.protocol import Filter, Params
from nkf_jax.networks.denoiser import DenoiserNetwork, Memory
from nkf_jax.networks.layers import run, sigmoid, tanh

_LARGEST_INPUT = 6.0
_GUIDE_HERTZ = 5000
"""The treble takes the mean gain from here up to 8 kHz."""


class State(NamedTuple):
    history: History
    memory: Memory


class Noisy(NamedTuple):
    sound: Planes
    spectrum: Spectrum
    least_gain: Float[Array, ""]


def _in_groups(per_band: Float[Array, "features bands"], size: int) -> Float[Array, "rows groups"]:
    """Each group's own bands, and one more on either side."""
    count = per_band.shape[1]
    places = np.clip(np.arange(-1, size + 1)[:, None] + np.arange(0, count, size), 0, count - 1)
    return jnp.minimum(jnp.concatenate([per_band[:, row] for row in places]), _LARGEST_INPUT)


def _retimed(x: Planes, timing: Planes) -> Planes:
    below, above = (Planes(*z) for z in zip(*(features.neighbours(p, 1) for p in x), strict=True))
    return x + timing * below + timing.conj() * above


def make_denoiser(
    layout: Layout,
    bins: int = 512,
    bands: int = 96,
    group: int = 4,
    hidden: int = 32,
    spectrum_hidden: int = 96,
) -> tuple[Filter[State, Noisy, Planes], Callable[[Planes, Planes], Spectrum]]:
    """Also returns the function from the removed echo and the sound to `Noisy.spectrum`.

    Args:
        bins: Those under 8 kHz: half of the window at 16 kHz.
        bands: Mel bands, each with a bias.
        group: The bands that share one copy of the recurrent layers.
        hidden: The width of those.
        spectrum_hidden: That of the layer which hears all groups.
    """
    if not (group > 0 and bands % group == 0 and 2 * group <= bands <= bins // 2):
        raise InputError(
            f"the denoiser's bands ({bands}) must be 2 or more whole groups of {group}, "
            f"and at most half of its bins ({bins})"
        )
    fine, coarse = mel_bands(bins, bands), mel_bands(bins, bands, group)
    network = DenoiserNetwork(group + features.PER_BIN + 2)
    pace = layout.hop_seconds / PACE_SECONDS
    by_band = np.arange(bands).reshape(group, -1).T.ravel()
    guide = np.s_[int(bins * _GUIDE_HERTZ / TOP) :]

    def init() -> State:
        groups = jnp.zeros((hidden, coarse.count))
        return State(features.no_history(fine), Memory(groups, jnp.zeros(spectrum_hidden), groups))

    def init_params(key: Array) -> Params:
        inputs = jnp.zeros(((group + 2) * features.PER_BAND, coarse.count))
        return network.init(key, init().memory, inputs)["params"]

    def lower(x: Planes) -> Planes:
        """At a low rate, the missing bins are silence."""
        return x.map(lambda part: jnp.pad(part[:bins], (0, max(bins - len(part), 0))))

    def measure(echo: Planes, sound: Planes) -> Spectrum:
        return features.measure(fine, lower(echo), lower(sound))

    def with_treble(x: Planes, y: Planes) -> Planes:
        if len(x.re) <= bins:
            return y.at(np.s_[: len(x.re)])
        left, heard = (jnp.sum(z.at(guide).power()) for z in (y, lower(x)))
        treble = x.at(np.s_[bins:]).scale(gain_down_to(left + TINY, heard))
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), y, treble)

    def step(params: Params, old: State, noisy: Noisy) -> tuple[State, Planes]:
        x, least = lower(noisy.sound), noisy.least_gain
        history, per_band, per_bin = features.extract_features(old.history, noisy.spectrum, pace)
        history, inputs, per_bin = layout.detach((history, _in_groups(per_band, group), per_bin))
        memory, told = run(network, params, old.memory, inputs)
        bias = fine.to_bins(4 * told[:group].ravel()[by_band][None])[0]
        spread = coarse.to_bins(jnp.concatenate([4 * told[group:-2], 0.5 * tanh(told[-2:])]))
        gain = sigmoid(bias + jnp.sum(spread[:-2] * per_bin, axis=0))
        y = _retimed(x, Planes(spread[-2], spread[-1])).scale(gain)
        out = with_treble(noisy.sound, x.scale(least) + y.scale(1 - least))
        return State(history, memory), out

    return Filter(init, step, init_params), measure
