"""One hop of aligned samples through a model: STFT, guarded filter, inverse STFT."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nkf_jax.dsp import stft
from nkf_jax.filters.layout import Layout
from nkf_jax.filters.lookup import ModelConfig, make_filter
from nkf_jax.filters.protocol import Cues, Filter, Frame, Params, scan
from nkf_jax.pipeline.guard import Cleaned, GuardState, guarded


class Hop(NamedTuple):
    ref: Float[Array, "channels hop"]
    mic: Float[Array, " hop"]
    remaining: Float[Array, ""]
    """Samples from the hop's start to the signal's end, or any number past the hop."""
    cues: Cues | None = None


class HopState(NamedTuple):
    ref_history: Float[Array, "channels overlap"]
    mic_history: Float[Array, " overlap"]
    pending: Float[Array, " overlap"]
    guard: GuardState


def spectral_level(config: ModelConfig, layout: Layout) -> float:
    """A longer window at a higher rate has a larger spectrum, which a model must not see."""
    return config["hop"] / layout.hop


def hop_by_hop(
    config: ModelConfig, layout: Layout, suppress: bool
) -> Filter[HopState, Hop, Cleaned]:
    """The output lags by `layout.lag` samples."""
    filter_ = guarded(make_filter(config, layout), layout, suppress)
    level = spectral_level(config, layout)

    def init() -> HopState:
        empty = jnp.zeros(layout.lag)
        return HopState(jnp.zeros((layout.ref_channels, layout.lag)), empty, empty, filter_.init())

    def on_spectra(params: Params, state: HopState, hop: Hop) -> tuple[HopState, Cleaned]:
        ref_history, ref = stft.analyse(state.ref_history, level * hop.ref)
        mic_history, mic = stft.analyse(state.mic_history, level * hop.mic)
        frame = Frame(ref if layout.ref_channels > 1 else ref.at(0), mic, hop.cues)
        guard, (spectrum, internals) = filter_.step(params, state.guard, frame)
        pending, out = stft.synthesise(state.pending, spectrum, layout.hop, hop.remaining)
        return HopState(ref_history, mic_history, pending, guard), Cleaned(out / level, internals)

    def on_samples(params: Params, state: HopState, hop: Hop) -> tuple[HopState, Cleaned]:
        guard, out = filter_.step(params, state.guard, Frame(hop.ref[0], hop.mic, hop.cues))
        return state._replace(guard=guard), out

    return Filter(init, on_spectra if layout.bins else on_samples, filter_.init_params)


def run_signal(
    pipeline: Filter[HopState, Hop, Cleaned],
    layout: Layout,
    params: Params,
    ref: Float[Array, "*channels samples"],
    mic: Float[Array, " samples"],
    scan: Callable[..., tuple[Any, Cleaned]] = scan,
) -> Cleaned:
    """The output is aligned with the microphone."""
    padding = layout.lag + -len(mic) % layout.hop
    signals = jnp.pad(jnp.vstack([ref, mic]), ((0, 0), (0, padding)))
    blocks = signals.reshape(len(signals), -1, layout.hop).swapaxes(0, 1)
    remaining = len(mic) - layout.hop * jnp.arange(len(blocks), dtype=signals.dtype)
    hops = Hop(blocks[:, :-1], blocks[:, -1], remaining)
    out, internals = scan(pipeline, params, pipeline.init(), hops)[1]
    return Cleaned(out.ravel()[layout.lag : layout.lag + len(mic)], internals)


def run_whole(
    config: ModelConfig,
    layout: Layout,
    suppress: bool,
    params: Params,
    ref: Float[Array, "*channels samples"],
    mic: Float[Array, " samples"],
    scan: Callable[..., tuple[Any, Cleaned]] = scan,
) -> Float[Array, " samples"]:
    """Cancels one aligned scene."""
    return run_signal(hop_by_hop(config, layout, suppress), layout, params, ref, mic, scan).out
