"""The denoiser. From the canceller's output S, and its filter's output F, in each frame:

    a, b, c, t = network(band features)     each over a few bins
    z = b + c · bin features                the odds that a bin is voice
    r = clip(|F| / |S|, 1, regain)          what the suppressor took,
    X = S (1 + sigmoid(z + a) (r - 1))      of which a voice is given some back
    Y[k] = sigmoid(z) (X[k] + t X[k-1] + t* X[k+1])
    out = least S + (1 - least) Y

Mixing in the neighbours is a gain that varies within the frame, which can cut out a click.
With other weights, the same step is the isolator, which also removes distant voices.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nkf_jax.denoiser import history
from nkf_jax.denoiser.history import BandHistory, BinHistory, Company
from nkf_jax.denoiser.mel import mel_bands
from nkf_jax.denoiser.spectrum import Spectrum, log, measure, neighbours, under_8_khz
from nkf_jax.dsp.planes import Planes
from nkf_jax.errors import InputError
from nkf_jax.filters.averages import TINY, gain_down_to, ratio, root
from nkf_jax.filters.bands import TOP
from nkf_jax.filters.layout import Layout
from nkf_jax.filters.levels import PACE_SECONDS, Level
from nkf_jax.filters.protocol import Filter, Params
from nkf_jax.networks.denoiser import DenoiserNetwork, Memory
from nkf_jax.networks.layers import run, sigmoid, tanh

_RELUCTANCE = 4.0
"""An untrained network gives back next to nothing."""
_GUIDE_HERTZ = 5000
"""The treble takes the mean gain from here up to 8 kHz."""


class State(NamedTuple):
    bands: BandHistory
    bins: BinHistory
    talker: Level | None
    company: Company | None
    memory: Memory


class Noisy(NamedTuple):
    sound: Planes
    taken: Float[Array, "2 bins"] | None
    """r, and how far the echo that was removed is over S."""
    spectrum: Spectrum
    least_gain: Float[Array, ""]


class Denoised(NamedTuple):
    sound: Planes
    voice: Float[Array, ""] | None
    """The log of the odds that the voice to keep is there."""


def _in_groups(per_band: Float[Array, "features bands"], size: int) -> Float[Array, "rows groups"]:
    """Each group's own bands, and one more on either side."""
    count = per_band.shape[1]
    places = np.clip(np.arange(-1, size + 1)[:, None] + np.arange(0, count, size), 0, count - 1)
    return jnp.concatenate([per_band[:, row] for row in places])


def _retimed(x: Planes, timing: Planes) -> Planes:
    below, above = (Planes(*z) for z in zip(*(neighbours(p, 1) for p in x), strict=True))
    return x + timing * below + timing.conj() * above


def make_denoiser(
    layout: Layout,
    bins: int = 512,
    bands: int = 96,
    group: int = 4,
    hidden: int = 32,
    spectrum_hidden: int = 96,
    highest_pitch: float = 500.0,
    regain_db: float = 0.0,
    follows_talker: bool = False,
    follows_others: bool = False,
) -> tuple[Filter[State, Noisy, Denoised], Callable[[Planes, Planes, Planes, Array], Noisy]]:
    """Also returns the function from the microphone, F, S and the least gain to a step's input.

    Args:
        bins: Those under 8 kHz: half of the window at 16 kHz.
        bands: Mel bands, each with a bias.
        group: The bands that share one copy of the recurrent layers.
        hidden: The width of those.
        spectrum_hidden: That of the layer which hears all groups.
        highest_pitch: In hertz, that the comb looks for.
        regain_db: The most that it may give back of what the suppressor took.
        follows_talker: Whether it says when the voice is there, and remembers that voice.
        follows_others: Whether it also remembers what it has removed.
    """
    if not (group > 0 and bands % group == 0 and 2 * group <= bands <= bins // 2):
        raise InputError(
            f"the denoiser's bands ({bands}) must be 2 or more whole groups of {group}, "
            f"and at most half of its bins ({bins})"
        )
    if not (100 <= highest_pitch <= 2000 and 0 <= regain_db <= 60):
        raise InputError("highest_pitch must be from 100 to 2000, and regain_db from 0 to 60")
    if follows_others and not follows_talker:
        raise InputError("follows_others needs follows_talker")
    fine, coarse = mel_bands(bins, bands), mel_bands(bins, bands, group)
    weights = history.PER_BIN + 2 * bool(regain_db)
    network = DenoiserNetwork(group + weights + bool(regain_db) + 2, follows_talker)
    pace = layout.hop_seconds / PACE_SECONDS
    by_band = np.arange(bands).reshape(group, -1).T.ravel()
    guide = np.s_[int(bins * _GUIDE_HERTZ / TOP) :]

    def init() -> State:
        groups, in_bins = jnp.zeros((hidden, coarse.count)), jnp.zeros(bins)
        return State(
            history.no_band_history(bands),
            BinHistory(in_bins, in_bins),
            Level(jnp.zeros(bands), jnp.zeros(())) if follows_talker else None,
            history.no_company(bands) if follows_others else None,
            Memory(groups, jnp.zeros(spectrum_hidden), groups),
        )

    def init_params(key: Array) -> Params:
        rows = (group + 2) * (history.PER_BAND + bool(regain_db) + follows_talker)
        inputs = [jnp.zeros((rows, coarse.count))]
        if follows_others:
            inputs.append(jnp.zeros(((group + 2) * history.OF_COMPANY, coarse.count)))
        return network.init(key, init().memory, *inputs)["params"]

    def hear(mic: Planes, filtered: Planes, sound: Planes, least_gain: Array) -> Noisy:
        mic, filtered, x = (under_8_khz(z, bins) for z in (mic, filtered, sound))
        regain = root(jnp.clip(ratio(filtered.power(), x.power()), 1, 10 ** (regain_db / 10)))
        removed = log(1 + ratio((mic - x).power(), x.power()))
        taken = jnp.stack([regain, removed]) if regain_db else None
        return Noisy(sound, taken, measure(fine, mic, x, highest_pitch), least_gain)

    def with_treble(x: Planes, y: Planes) -> Planes:
        if len(x.re) <= bins:
            return y.at(np.s_[: len(x.re)])
        left, heard = (jnp.sum(z.at(guide).power()) for z in (y, under_8_khz(x, bins)))
        treble = x.at(np.s_[bins:]).scale(gain_down_to(left + TINY, heard))
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), y, treble)

    def step(params: Params, old: State, noisy: Noisy) -> tuple[State, Denoised]:
        s, least, now = under_8_khz(noisy.sound, bins), noisy.least_gain, noisy.spectrum.bands
        in_bands, per_band = history.band_features(old.bands, now, pace)
        in_bins, per_bin = history.bin_features(old.bins, noisy.spectrum, pace)
        if noisy.taken is not None:
            regain, removed = noisy.taken
            whole = ratio(fine.pool((s.power() * regain**2)[None]), now.energy[None])
            per_band = jnp.vstack([per_band, 2 * log(whole + 1e-3)])
            per_bin = jnp.vstack([per_bin, 1 / regain - 1, 0.5 * removed])
        if old.talker:
            per_band = jnp.vstack([per_band, history.against_talker(old.talker, now.energy)])
        inputs = [per_band]
        if old.talker and old.company:
            inputs.append(history.company_features(old.company, old.talker, now.energy))

        inputs, per_bin = layout.detach(([_in_groups(x, group) for x in inputs], per_bin))
        memory, told, voice = run(network, params, old.memory, *inputs)
        bias = fine.to_bins(4 * told[:group].ravel()[by_band][None])[0]
        spread = coarse.to_bins(jnp.concatenate([4 * told[group:-2], 0.5 * tanh(told[-2:])]))
        odds, x = bias + jnp.sum(spread[:weights] * per_bin, axis=0), s
        if noisy.taken is not None:
            x = s.scale(1 + sigmoid(odds + spread[weights] - _RELUCTANCE) * (regain - 1))
        y = _retimed(x, Planes(spread[-2], spread[-1])).scale(sigmoid(odds))
        out = with_treble(noisy.sound, s.scale(least) + y.scale(1 - least))

        talker = old.talker and history.follow_talker(old.talker, now.energy, sigmoid(voice), pace)
        company = old.company and history.follow_company(
            old.company, now.energy, fine.pool((s.power() * sigmoid(-odds) ** 2)[None])[0], pace
        )
        in_bands, in_bins, talker, company = layout.detach((in_bands, in_bins, talker, company))
        return State(in_bands, in_bins, talker, company, memory), Denoised(out, voice)

    return Filter(init, step, init_params), hear
