"""From the whole spectrum to a context for each band: a network in every band, then one for all.

Nothing that these networks put out returns to them with a gradient, which keeps training stable.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nkf_jax.filters.averages import TINY, smooth
from nkf_jax.filters.layout import Layout
from nkf_jax.filters.learned_kalman.bands import scene_means
from nkf_jax.filters.learned_kalman.features import Features, log_feature
from nkf_jax.filters.learned_kalman.levels import Level, follow_level, no_level
from nkf_jax.filters.learned_kalman.spectrum import hear_spectrum, init_spectrum_params
from nkf_jax.filters.protocol import Cues, Params, for_each
from nkf_jax.networks.context import MESSAGE, BandNetwork
from nkf_jax.networks.layers import run

_POOLED = (
    "newest_tap", "mic", "echo", "error", "out_recent", "noise_floor", "echo_variance",
    "error_in_phase", "error_in_quadrature", "error_along_trend", "bin_synchrony",
)  # fmt: skip
"""The bins' features whose band means are heard."""
_INPUTS = len(_POOLED) + 17


class Widths(NamedTuple):
    bands: int
    band_hidden: int
    spectrum_hidden: int
    head: int


class Band(NamedTuple):
    ref_level: Level
    mic_level: Level
    ref_lingering: Float[Array, ""]


class Context(NamedTuple):
    bands: Band
    band_memory: Float[Array, "band_hidden all_bands"]
    spectrum_memory: Float[Array, "scenes spectrum_hidden"]


def init(widths: Widths, scenes: int) -> Context:
    band = Band(no_level(), no_level(), jnp.zeros(()))
    return Context(
        bands=for_each(band, scenes * widths.bands),
        band_memory=jnp.zeros((widths.band_hidden, scenes * widths.bands)),
        spectrum_memory=jnp.zeros((scenes, widths.spectrum_hidden)),
    )


def init_params(widths: Widths, key: Array) -> Params:
    band_key, spectrum_key = jax.random.split(key)
    memory, inputs = jnp.zeros(widths.band_hidden), jnp.zeros(_INPUTS)
    return {
        "band": BandNetwork(widths.head).init(band_key, memory, inputs)["params"],
        "spectrum": init_spectrum_params(
            spectrum_key, widths.head, widths.spectrum_hidden, (MESSAGE, widths.bands)
        ),
    }


def to_pool(features: Features) -> Float[Array, "pooled bins"]:
    """With the error's share of a bin, whose mean shows a voice's few loud harmonics."""
    error_share = jnp.maximum(features.error - jnp.maximum(features.echo, features.noise_floor), 0)
    return jnp.stack([*(getattr(features, name) for name in _POOLED), jnp.minimum(error_share, 1)])


def _hear_band(
    pace: float, _: Params, band: Band, powers: Float[Array, " 2"]
) -> tuple[Band, Float[Array, " 3"]]:
    ref, mic = powers
    band = Band(
        ref_level=follow_level(band.ref_level, ref, pace),
        mic_level=follow_level(band.mic_level, mic, pace),
        ref_lingering=smooth(band.ref_lingering, ref, 0.85**pace),
    )
    levels = jnp.stack([band.ref_level.power, band.mic_level.power, band.ref_level.power])
    return band, log_feature(jnp.stack([ref, mic, band.ref_lingering]) / (levels + TINY))


def step(
    widths: Widths,
    layout: Layout,
    pace: float,
    params: Params,
    state: Context,
    powers: Float[Array, "2 all_bands"],
    pooled: Float[Array, "pooled all_bands"],
    cues: Cues,
) -> tuple[Context, Float[Array, "head all_bands"]]:
    """`powers` are the reference's and the microphone's, from every bin."""
    overall = functools.partial(scene_means, scenes=layout.scenes, count=widths.bands)
    bands, loudness = layout.over_bins(functools.partial(_hear_band, pace))({}, state.bands, powers)
    levels = jnp.stack([bands.ref_level.power, bands.mic_level.power])
    echo_and_error = pooled[_POOLED.index("echo") : _POOLED.index("error") + 1]
    inputs = [
        pooled,
        loudness,
        log_feature(levels / (overall(levels) + TINY)),
        overall(jnp.concatenate([loudness, echo_and_error, pooled[-1:]])),
        jnp.repeat(jnp.stack(cues).reshape(len(cues), -1), widths.bands, axis=1),
        jnp.tile(jnp.linspace(-1, 1, widths.bands), layout.scenes)[None],
    ]
    inputs.append(inputs[-1] ** 2)
    band_network = layout.over_bins(functools.partial(run, BandNetwork(widths.head)))
    band_memory, own, messages = band_network(
        params["band"], state.band_memory, jnp.concatenate(inputs)
    )
    spectrum_memory, shared = hear_spectrum(
        params["spectrum"], widths.head, state.spectrum_memory, messages
    )
    return Context(bands, band_memory, spectrum_memory), own + shared
