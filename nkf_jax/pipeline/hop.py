"""One hop of aligned samples, from top to bottom: STFT, `frame`, inverse STFT, meters."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from nkf_jax.dsp import stft
from nkf_jax.filters.layout import Layout
from nkf_jax.filters.lookup import ModelConfig
from nkf_jax.filters.protocol import Cues, Filter, Frame, Internals, Params
from nkf_jax.pipeline import copy_gate, frame, inputs
from nkf_jax.pipeline.frame import Given, denoiser_of, make_frame
from nkf_jax.pipeline.meters import Heard, make_meters
from nkf_jax.pipeline.policy import Silence, decide, policy_of
from nkf_jax.runtime.controls import Controls, Meters


class Hop(NamedTuple):
    ref: Float[Array, "channels hop"]
    mic: Float[Array, " hop"]
    cues: Cues
    controls: Controls


class Result(NamedTuple):
    out: Float[Array, "*hops samples"]
    meters: Meters
    internals: Internals | None


class State(NamedTuple):
    offsets: inputs.Offsets
    ref_history: Float[Array, "channels overlap"]
    mic_history: Float[Array, " overlap"]
    mic_recent: Float[Array, " bins"]
    silence: Silence
    frame: frame.State
    pending: Float[Array, " overlap"]
    meters: tuple


def spectral_level(config: ModelConfig, layout: Layout) -> float:
    """A longer window at a higher rate has a larger spectrum, which a model must not see."""
    return config["hop"] / layout.hop if layout.bins else 1.0


def make_hop(config: ModelConfig, layout: Layout, suppress: bool) -> Filter[State, Hop, Result]:
    """The output lags by `layout.lag` samples. A filter on plain samples has them as one bin."""
    policy, level, seconds = policy_of(config), spectral_level(config, layout), layout.hop_seconds
    each_frame = make_frame(config, layout, suppress, may_rest=policy.rest_after_seconds > 0)
    meters = make_meters(config, layout)
    analyse: Any = stft.analyse if layout.bins else lambda history, block: (history, block)
    synthesise: Any = stft.synthesise if layout.bins else lambda pending, out, *_: (pending, out)

    def power(sound: Any) -> Float[Array, "*channels bins"]:
        return sound.power() if layout.bins else jnp.mean(sound**2, axis=-1, keepdims=True)

    def init() -> State:
        empty, zero = jnp.zeros(layout.lag), jnp.zeros(())
        return State(
            inputs.no_offsets(layout.lag), jnp.zeros((layout.ref_channels, layout.lag)), empty,
            jnp.zeros(layout.bins or 1), Silence(zero, zero),
            each_frame.init(), empty, meters.init(),
        )  # fmt: skip

    def step(params: Params, old: State, hop: Hop) -> tuple[State, Result]:
        estimate, offsets = hop.controls.estimate, old.offsets
        heard, own_offset = hop.mic, jnp.zeros(())
        if policy.offset_removed:
            offsets, heard, own_offset = inputs.remove_offset(offsets, hop.ref, hop.mic, seconds)
        ref_history, ref = analyse(old.ref_history, level * hop.ref)
        mic_history, mic = analyse(old.mic_history, level * heard)

        lags = (x / layout.sample_rate for x in (estimate.copy_lag, estimate.delay))
        copy, powers = copy_gate.Copy(estimate.copy_gain, *lags), (power(ref).mean(0), power(mic))
        mic_recent, factor = copy_gate.gate(old.mic_recent, *powers, copy, seconds)
        ref = jax.tree.map(lambda x: x * lax.stop_gradient(factor)[None], ref)

        played = jnp.mean(hop.ref**2)
        silence, verdict = decide(policy, old.silence, estimate, played, hop.cues, seconds)
        ref = ref if layout.ref_channels > 1 else jax.tree.map(lambda x: x[0], ref)
        given = Given(Frame(ref, mic, hop.cues), verdict, hop.controls.least_gain)
        framing, cleaned = each_frame.step(params, old.frame, given)

        pending, out = synthesise(old.pending, cleaned.sound, layout.hop, hop.controls.remaining)
        # The microphone's own offset is no echo, and is kept. To a denoiser it is noise.
        out = out / level + (0.0 if denoiser_of(config) else own_offset)
        both = Heard(mic, cleaned, jnp.stack([heard, out]))
        measuring, measured = meters.step(params, old.meters, both)
        state = State(
            offsets, ref_history, mic_history, mic_recent, silence, framing, pending,
            measuring,
        )  # fmt: skip
        return state, Result(out, measured, cleaned.internals)

    return Filter(
        init, step, lambda key: {**each_frame.init_params(key), **meters.init_params(key)}
    )
