"""What a program is told of each hop: how much echo went, and whether the near end talks."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from nkf_jax.denoiser.detector import make_detector
from nkf_jax.dsp import stft
from nkf_jax.errors import InputError
from nkf_jax.filters.averages import TINY, smooth
from nkf_jax.filters.layout import Layout, scaled_layout
from nkf_jax.filters.lookup import ModelConfig
from nkf_jax.filters.protocol import Filter, Params, choose, only_if
from nkf_jax.filters.registry import with_settings
from nkf_jax.networks.layers import sigmoid
from nkf_jax.pipeline.frame import Cleaned
from nkf_jax.runtime.controls import Meters
from nkf_jax.runtime.part_names import DETECTOR, ISOLATOR

_SPEECH_HERTZ = 200, 4000
_REMOVED_SECONDS = 0.5
_USUAL_BINS = 512


class Heard(NamedTuple):
    mic: Any
    cleaned: Cleaned
    samples: Float[Array, "2 hop"]
    """The microphone and the output."""


class Listening(NamedTuple):
    history: tuple | None
    """The microphone, until the output has caught up with it, and then both."""
    hops: Float[Array, ""]
    detector: Any
    voice: Float[Array, ""]


def _make_listener(config: ModelConfig, layout: Layout) -> Filter[Listening, Heard, Array]:
    """A model with other frames than its detector's is judged in frames made for that."""
    if not isinstance(settings := config[DETECTOR], Mapping):
        raise InputError("the detector needs its settings")
    window, hop, lag = 2 * settings.get("bins", _USUAL_BINS), config["hop"], layout.lag
    if has_own := config.get("window") != window:
        layout = scaled_layout(hop, hop * max(round(window / hop), 2), layout.sample_rate)
    judge, hear, every = with_settings(DETECTOR, make_detector, layout, **settings)

    def init() -> Listening:
        history = (jnp.zeros(lag), jnp.zeros((2, layout.lag))) if has_own else None
        return Listening(history, jnp.zeros(()), judge.init(), jnp.zeros(()))

    def step(params: Params, old: Listening, heard: Heard) -> tuple[Listening, Array]:
        history, mic, out = old.history, heard.mic, heard.cleaned.cancelled
        if history is not None:
            late, waiting = jnp.split(jnp.concatenate([history[0], heard.samples[0]]), [layout.hop])
            overlap, both = stft.analyse(history[1], jnp.stack([late, heard.samples[1]]))
            history, mic, out = (waiting, overlap), both.at(0), both.at(1)

        def anew(before: tuple) -> tuple:
            state, odds = judge.step(params, before[0], hear(mic, out))
            # A filter that diverged must not spoil it for good.
            return choose(jnp.isfinite(odds), (state, sigmoid(odds)), (judge.init(), before[1]))

        is_due = old.hops + 1 >= every
        # The benchmark counts its arithmetic by this name.
        with jax.named_scope(f"one_in_{every}"):
            state, voice = only_if(is_due, anew, (old.detector, old.voice))
        return Listening(history, jnp.where(is_due, 0.0, old.hops + 1), state, voice), voice

    return Filter(init, step, lambda key: {DETECTOR: judge.init_params(key)})


def make_meters(config: ModelConfig, layout: Layout) -> Filter[tuple, Heard, Meters]:
    """An isolator that follows the talker judges a voice in place of the detector."""
    follows = config.get(ISOLATOR, {}).get("follows_talker")
    listener = _make_listener(config, layout) if DETECTOR in config and not follows else None
    speech = slice(*np.searchsorted(layout.frequencies, _SPEECH_HERTZ).tolist())
    memory = max(1 - layout.hop_seconds / _REMOVED_SECONDS, 0.0)

    def power(sound: Any) -> Float[Array, ""]:
        return jnp.sum(sound.power()[speech]) if layout.bins else jnp.mean(sound**2)

    def init() -> tuple:
        return jnp.zeros(()), jnp.zeros(()), listener.init() if listener else None

    def step(params: Params, old: tuple, heard: Heard) -> tuple[tuple, Meters]:
        heard = lax.stop_gradient(heard)
        mic = smooth(old[0], power(heard.mic), memory)
        out = smooth(old[1], power(heard.cleaned.sound), memory)
        removed = jnp.maximum(10 * jnp.log10((mic + TINY) / (out + TINY)), 0.0)
        listening, voice, denoised = None, jnp.zeros(()), heard.cleaned.denoised
        if listener:
            listening, voice = listener.step(params[DETECTOR], old[2], heard)
        elif denoised and denoised.voice is not None:
            voice = jnp.where(jnp.isfinite(denoised.voice), sigmoid(denoised.voice), 0.0)
        return (mic, out, listening), Meters(removed, voice)

    return Filter(init, step, listener.init_params if listener else lambda key: {})
