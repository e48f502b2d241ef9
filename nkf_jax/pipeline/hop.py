"""One hop of aligned samples through a model: STFT, guarded filter, inverse STFT."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from nkf_jax.dsp import stft
from nkf_jax.filters.layout import Layout
from nkf_jax.filters.lookup import DENOISER, ModelConfig, takes
from nkf_jax.filters.protocol import Cues, Filter, Frame, Internals, Params, scan
from nkf_jax.pipeline import copy_gate, inputs, loudspeaker_mute, meters
from nkf_jax.pipeline.chain import make_chain
from nkf_jax.pipeline.controls import Meters
from nkf_jax.pipeline.guard import Cleaned, GuardState

_SILENT = 1e-6
"""Of the reference's loudest power so far, which fades by 1 dB a second."""


class Hop(NamedTuple):
    ref: Float[Array, "channels hop"]
    mic: Float[Array, " hop"]
    remaining: Float[Array, ""]
    """Samples from the hop's start to the signal's end, or any number past the hop."""
    cues: Cues | None = None
    copy: copy_gate.Copy | None = None
    echo_heard: Bool[Array, ""] | None = None


class Result(NamedTuple):
    out: Float[Array, "*hops samples"]
    meters: Meters
    internals: Internals | None


class Rest(NamedTuple):
    loudest: Float[Array, ""]
    silent_seconds: Float[Array, ""]


class HopState(NamedTuple):
    ref_history: Float[Array, "channels overlap"]
    mic_history: Float[Array, " overlap"]
    pending: Float[Array, " overlap"]
    ref_offset: inputs.Offset
    mic_offset: inputs.Offset
    offset_history: Float[Array, " overlap"]
    mic_recent: Float[Array, "*bins"]
    rest: Rest
    loudspeaker: loudspeaker_mute.State
    guard: GuardState
    meters: meters.State


def spectral_level(config: ModelConfig, layout: Layout) -> float:
    """A longer window at a higher rate has a larger spectrum, which a model must not see."""
    return config["hop"] / layout.hop


def _follow_rest(old: Rest, hop: Hop, seconds: float) -> Rest:
    """Sound that is about to be played, or whose echo may yet come, is no silence."""
    power, cues = jnp.mean(hop.ref**2), hop.cues or Cues.none()
    loudest = jnp.maximum(power, old.loudest * 0.8**seconds)
    silent = (power <= _SILENT * loudest) & (cues.lead < 0.5) & (cues.delay_uncertain == 0)
    return Rest(loudest, jnp.where(silent, jnp.minimum(old.silent_seconds + seconds, 1e3), 0.0))


def hop_by_hop(
    config: ModelConfig, layout: Layout, suppress: bool
) -> Filter[HopState, Hop, Result]:
    """The output lags by `layout.lag` samples."""
    filter_, wants = make_chain(config, layout, suppress), takes(config)
    level, seconds = spectral_level(config, layout), layout.hop_seconds
    speech = slice(*np.searchsorted(layout.frequencies, meters.SPEECH_HERTZ).tolist())

    def init() -> HopState:
        empty, zero = jnp.zeros(layout.lag), jnp.zeros(())
        histories = jnp.zeros((layout.ref_channels, layout.lag)), empty, empty
        recent = jnp.zeros(layout.bins or ())
        return HopState(
            *histories,
            ref_offset=inputs.no_offset(),
            mic_offset=inputs.no_offset(),
            offset_history=empty,
            mic_recent=recent,
            rest=Rest(zero, zero),
            loudspeaker=loudspeaker_mute.init(),
            guard=filter_.init(),
            meters=meters.init(),
        )

    def measure(state: meters.State, mic: Array, out: Array) -> tuple[meters.State, Meters]:
        # They change no sound, so they need no derivative.
        return meters.step(state, lax.stop_gradient(mic), lax.stop_gradient(out), seconds)

    def without_copy(state: HopState, hop: Hop, ref: Array, mic: Array) -> tuple[HopState, Array]:
        """From the signals' powers to a factor for the reference."""
        if hop.copy is None:
            return state, jnp.ones_like(mic)
        recent, factor = copy_gate.gate(state.mic_recent, ref, mic, hop.copy, seconds)
        return state._replace(mic_recent=recent), factor

    def filtered(
        params: Params, state: HopState, hop: Hop, frame: Frame
    ) -> tuple[HopState, Cleaned]:
        if wants.rest_after_seconds:
            state = state._replace(rest=_follow_rest(state.rest, hop, seconds))
            frame = frame._replace(resting=state.rest.silent_seconds > wants.rest_after_seconds)
        guard, cleaned = filter_.step(params, state.guard, frame)
        return state._replace(guard=guard), cleaned

    def around_offset(params: Params, state: HopState, hop: Hop) -> tuple[HopState, Result]:
        """The microphone's own offset is no echo, and is kept. To a denoiser it is noise."""
        mic_offset, constant = inputs.find_offset(state.mic_offset, hop.mic, seconds)
        state = state._replace(mic_offset=mic_offset)
        state, result = on_spectra(params, state, hop._replace(mic=hop.mic - constant))
        if DENOISER in config:
            return state, result
        ref_offset, _ = inputs.find_offset(state.ref_offset, hop.ref.mean(axis=0), seconds)
        kept = constant * inputs.own_share(ref_offset, mic_offset)
        late, history = jnp.split(jnp.concatenate([state.offset_history, kept]), [layout.hop])
        state = state._replace(ref_offset=ref_offset, offset_history=history)
        return state, result._replace(out=result.out + late)

    def on_spectra(params: Params, state: HopState, hop: Hop) -> tuple[HopState, Result]:
        ref_history, ref = stft.analyse(state.ref_history, level * hop.ref)
        mic_history, mic = stft.analyse(state.mic_history, level * hop.mic)
        state, factor = without_copy(state, hop, ref.power().mean(axis=0), mic.power())
        ref = ref.scale(factor[None])
        frame = Frame(ref if layout.ref_channels > 1 else ref.at(0), mic, hop.cues)
        before = jnp.sum(mic.at(speech).power())
        if wants.notices_loudspeaker_mute and hop.echo_heard is not None:
            played = jnp.sum(ref.at(np.s_[:, speech]).power())
            muting, muted = loudspeaker_mute.step(
                state.loudspeaker, played, before, hop.echo_heard, seconds
            )
            state, frame = state._replace(loudspeaker=muting), frame._replace(passing=muted)
        state, (spectrum, internals) = filtered(params, state, hop, frame)
        pending, out = stft.synthesise(state.pending, spectrum, layout.hop, hop.remaining)
        measuring, measured = measure(state.meters, before, jnp.sum(spectrum.at(speech).power()))
        state = state._replace(
            ref_history=ref_history, mic_history=mic_history, pending=pending, meters=measuring
        )
        return state, Result(out / level, measured, internals)

    def on_samples(params: Params, state: HopState, hop: Hop) -> tuple[HopState, Result]:
        mic_power = jnp.mean(hop.mic**2)
        state, factor = without_copy(state, hop, jnp.mean(hop.ref**2), mic_power)
        state, (out, internals) = filtered(
            params, state, hop, Frame(factor * hop.ref[0], hop.mic, hop.cues)
        )
        measuring, measured = measure(state.meters, mic_power, jnp.mean(out**2))
        return state._replace(meters=measuring), Result(out, measured, internals)

    step = on_spectra if layout.bins else on_samples
    return Filter(init, around_offset if wants.offset_removed else step, filter_.init_params)


def run_signal(
    pipeline: Filter[HopState, Hop, Result],
    layout: Layout,
    params: Params,
    ref: Float[Array, "*channels samples"],
    mic: Float[Array, " samples"],
    scan: Callable[..., tuple[Any, Result]] = scan,
) -> Result:
    """The output is aligned with the microphone."""
    padding = layout.lag + -len(mic) % layout.hop
    signals = jnp.pad(jnp.vstack([ref, mic]), ((0, 0), (0, padding)))
    blocks = signals.reshape(len(signals), -1, layout.hop).swapaxes(0, 1)
    remaining = len(mic) - layout.hop * jnp.arange(len(blocks), dtype=signals.dtype)
    hops = Hop(blocks[:, :-1], blocks[:, -1], remaining)
    result = scan(pipeline, params, pipeline.init(), hops)[1]
    return result._replace(out=result.out.ravel()[layout.lag : layout.lag + len(mic)])


def run_whole(
    config: ModelConfig,
    layout: Layout,
    suppress: bool,
    params: Params,
    ref: Float[Array, "*channels samples"],
    mic: Float[Array, " samples"],
    scan: Callable[..., tuple[Any, Result]] = scan,
) -> Float[Array, " samples"]:
    """Cancels one aligned scene."""
    return run_signal(hop_by_hop(config, layout, suppress), layout, params, ref, mic, scan).out
