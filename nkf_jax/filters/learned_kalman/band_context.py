"""A context from the bins' features and the aligner: a network in every band, then one for all.

Nothing that these networks put out returns to them with a gradient, which keeps training stable.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nkf_jax.filters.averages import ratio, smooth
from nkf_jax.filters.bands import Bands, scene_means
from nkf_jax.filters.layout import Layout
from nkf_jax.filters.learned_kalman.context import (
    Context,
    PerBin,
    init_spectrum_params,
    run_spectrum_network,
)
from nkf_jax.filters.learned_kalman.features import Features, log_feature
from nkf_jax.filters.learned_kalman.settings import Settings
from nkf_jax.filters.levels import Level, follow_level, no_level
from nkf_jax.filters.protocol import Cues, Params, for_each
from nkf_jax.networks.bands_and_spectrum import MESSAGE, BandNetwork
from nkf_jax.networks.layers import run

_POOLED = (
    "newest_tap", "mic", "echo", "error", "out_recent", "noise_floor", "echo_variance",
    "error_in_phase", "error_in_quadrature", "error_along_trend",
)  # fmt: skip
"""The measures whose band means are heard."""
_INPUTS = len(_POOLED) + 18


class BandLevels(NamedTuple):
    ref: Level
    mic: Level
    ref_lingering: Float[Array, "*all_bands"]


class State(NamedTuple):
    ref_envelope: Float[Array, " scenes"]
    levels: BandLevels
    band_memory: Float[Array, "band_hidden all_bands"]
    spectrum_memory: Float[Array, "scenes spectrum_hidden"]


def _to_pool(features: Features) -> Float[Array, "pooled bins"]:
    """With the error's share of a bin, whose mean shows a voice's few loud harmonics."""
    logs = features.logs
    error_share = jnp.clip(logs.error - jnp.maximum(logs.echo, logs.noise_floor), 0, 1)
    named = (getattr(logs, name) for name in _POOLED)
    return jnp.stack([*named, features.bin_synchrony, error_share, logs.ref_recent])


def _follow_band(
    pace: float, _: Params, old: BandLevels, powers: Float[Array, " 2"]
) -> tuple[BandLevels, Float[Array, " 3"]]:
    """Also returns the band's loudness against its levels."""
    ref, mic = powers
    new = BandLevels(
        ref=follow_level(old.ref, ref, pace),
        mic=follow_level(old.mic, mic, pace),
        ref_lingering=smooth(old.ref_lingering, ref, 0.85**pace),
    )
    levels = jnp.stack([new.ref.power, new.mic.power, new.ref.power])
    return new, log_feature(ratio(jnp.stack([ref, mic, new.ref_lingering]), levels))


def _band_inputs(
    scenes: int,
    pooled: Float[Array, "pooled all_bands"],
    loudness: Float[Array, "3 all_bands"],
    levels: BandLevels,
    cues: Cues,
) -> Float[Array, "inputs all_bands"]:
    count = pooled.shape[1] // scenes
    overall = functools.partial(scene_means, scenes=scenes, count=count)
    powers = jnp.stack([levels.ref.power, levels.mic.power])
    echo_and_error = pooled[_POOLED.index("echo") : _POOLED.index("error") + 1]
    place = jnp.tile(jnp.linspace(-1, 1, count), scenes)[None]
    return jnp.concatenate([
        pooled,
        loudness,
        log_feature(ratio(powers, overall(powers))),
        overall(jnp.concatenate([loudness, echo_and_error, pooled[-1:]])),
        jnp.repeat(jnp.stack(cues).reshape(len(cues), -1), count, axis=1),
        place,
        place**2,
    ])  # fmt: skip


def band_context(settings: Settings, layout: Layout, bands: Bands) -> Context:
    head, pace = settings.head, settings.pace(layout)
    all_bands = layout.scenes * settings.bands

    def init() -> State:
        return State(
            ref_envelope=jnp.zeros(layout.scenes),
            levels=for_each(BandLevels(no_level(), no_level(), jnp.zeros(())), all_bands),
            band_memory=jnp.zeros((settings.band_hidden, all_bands)),
            spectrum_memory=jnp.zeros((layout.scenes, settings.spectrum_hidden)),
        )

    def init_params(key: Array) -> Params:
        band_key, spectrum_key = jax.random.split(key)
        memory, inputs = jnp.zeros(settings.band_hidden), jnp.zeros(_INPUTS)
        return {
            "band": BandNetwork(head).init(band_key, memory, inputs)["params"],
            "spectrum": init_spectrum_params(
                spectrum_key, head, settings.spectrum_hidden, (MESSAGE, settings.bands)
            ),
        }

    def for_filter(
        params: Params, state: State, features: Features, powers: Array, cues: Cues
    ) -> tuple[State, PerBin]:
        pooled = bands.pool(_to_pool(features))
        follow = layout.over_bins(functools.partial(_follow_band, pace))
        levels, loudness = follow({}, state.levels, powers)
        inputs = _band_inputs(layout.scenes, pooled[:-1], loudness, levels, cues)
        band_network = layout.over_bins(functools.partial(run, BandNetwork(head)))
        band_memory, own, messages = band_network(params["band"], state.band_memory, inputs)
        spectrum_memory, shared = run_spectrum_network(
            params["spectrum"], head, state.spectrum_memory, messages
        )
        envelope = scene_means(pooled[-1:], layout.scenes, 1)[0]
        return State(envelope, levels, band_memory, spectrum_memory), bands.to_bins(own + shared)

    return Context(init, init_params, for_filter, lambda _, state, __, same: (state, same))
