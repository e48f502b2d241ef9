"""The voice detector: whether the near end talks, judged from the canceller's output."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nkf_jax.denoiser import history
from nkf_jax.denoiser.mel import mel_bands
from nkf_jax.denoiser.spectrum import InBands, measure, under_8_khz
from nkf_jax.dsp.planes import Planes
from nkf_jax.errors import InputError
from nkf_jax.filters.layout import Layout
from nkf_jax.filters.levels import PACE_SECONDS
from nkf_jax.filters.protocol import Filter, Params
from nkf_jax.networks.layers import run
from nkf_jax.networks.voice_activity import DetectorNetwork

_HIGHEST_PITCH = 1000


class State(NamedTuple):
    bands: history.BandHistory
    memory: Float[Array, " hidden"]


class Detector(NamedTuple):
    judge: Filter[State, InBands, Array]
    """It gives the log of the odds."""
    hear: Callable[[Planes, Planes], InBands]
    """From the microphone and the canceller's output."""
    every: int
    """It judges one frame in so many."""


def make_detector(
    layout: Layout, bins: int = 512, bands: int = 24, hidden: int = 48, seconds: float = 0.032
) -> Detector:
    """`bins` are those under 8 kHz. Its weights suit any hop, but no other window."""
    if not (2 <= bands <= bins // 2 and 0 < seconds <= 0.1):
        raise InputError(f"a detector has 2 to {bins // 2} bands, and judges within 0.1 seconds")
    mel, network = mel_bands(bins, bands), DetectorNetwork()
    every = max(round(seconds / layout.hop_seconds), 1)

    def init() -> State:
        return State(history.no_band_history(bands), jnp.zeros(hidden))

    def init_params(key: Array) -> Params:
        return network.init(key, init().memory, jnp.zeros((history.PER_BAND, bands)))["params"]

    def hear(mic: Planes, out: Planes) -> InBands:
        return measure(mel, under_8_khz(mic, bins), under_8_khz(out, bins), _HIGHEST_PITCH).bands

    def step(params: Params, old: State, now: InBands) -> tuple[State, Array]:
        pace = every * layout.hop_seconds / PACE_SECONDS
        in_bands, features = layout.detach(history.band_features(old.bands, now, pace))
        memory, voice = run(network, params, old.memory, features)
        return State(in_bands, memory), voice

    return Detector(Filter(init, step, init_params), hear, every)
