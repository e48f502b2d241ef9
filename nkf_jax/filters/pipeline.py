"""A model from waveform to waveform: STFT, guarded scan, inverse STFT."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from nkf_jax.dsp import stft
from nkf_jax.dsp.planes import Planes
from nkf_jax.filters.guard import guarded
from nkf_jax.filters.protocol import (
    Filter,
    Frame,
    ModelConfig,
    Params,
    State,
    make_filter,
    make_layout,
    scan,
    spectral_level,
)


class Chunk(NamedTuple):
    """Any whole number of hops."""

    ref: Any
    mic: Any
    """Both are float32 arrays of samples."""
    remaining: Int[ArrayLike, ""]
    """Samples from the chunk's start to the signal's end, or any number past the chunk."""


class PipelineState(NamedTuple):
    history: Float[Array, "2 overlap"]
    """Reference and microphone."""
    pending: Float[Array, " overlap"]
    inner: State


def make_pipeline(config: ModelConfig, sample_rate: int, suppress: bool) -> Filter:
    """A filter whose frame is a `Chunk`. Its output lags by `window - hop` samples."""
    layout = make_layout(config, sample_rate)
    filter_ = guarded(make_filter(config, layout), layout, suppress)
    hop = layout.hop
    level = spectral_level(config, layout)

    def init() -> PipelineState:
        empty = jnp.zeros(layout.window - hop)
        return PipelineState(jnp.stack([empty, empty]), empty, filter_.init())

    def on_spectra(params: Params, state: PipelineState, block: Chunk) -> tuple[State, Array]:
        # One FFT call for both, since planning it costs more than a single frame's work.
        signals = jnp.stack([block.ref, block.mic]) * level
        history, (ref, mic) = jax.vmap(stft.analyse, (0, 0, None))(state.history, signals, hop)
        inner, spectra = scan(filter_, params, state.inner, Frame(Planes.of(ref), Planes.of(mic)))
        pending, out = stft.synthesise(state.pending, spectra.to_complex(), hop, block.remaining)
        return PipelineState(history, pending, inner), out / level

    def on_samples(params: Params, state: PipelineState, block: Chunk) -> tuple[State, Array]:
        frames = Frame(block.ref.reshape(-1, hop), block.mic.reshape(-1, hop))
        inner, out = scan(filter_, params, state.inner, frames)
        return state._replace(inner=inner), out.ravel()

    return Filter(init, on_spectra if layout.bins else on_samples, filter_.init_params)


def run_whole(
    config: ModelConfig,
    sample_rate: int,
    suppress: bool,
    params: Params,
    ref: Float[Array, " samples"],
    mic: Float[Array, " samples"],
) -> Float[Array, " samples"]:
    """Cancels one aligned scene. The output is aligned with the microphone."""
    layout = make_layout(config, sample_rate)
    pipeline = make_pipeline(config, sample_rate, suppress)
    lag = layout.window - layout.hop
    padding = (0, lag + -len(mic) % layout.hop)
    block = Chunk(jnp.pad(ref, padding), jnp.pad(mic, padding), len(mic))
    return pipeline.step(params, pipeline.init(), block)[1][lag : lag + len(mic)]
