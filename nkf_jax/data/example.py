"""A scene that needs no data."""

import numpy as np

from nkf_jax.data import rooms
from nkf_jax.data.scenes import Scene, convolve, make_scene
from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.data.synthetic import speech_like
from nkf_jax.dsp.signals import rms


def demo_scene(seconds: float = 10.0, delay_ms: float = 120.0, seed: int = 0) -> Scene:
    """The far end talks throughout, and the near end joins in halfway."""
    rng, samples = np.random.default_rng(seed), round(seconds * SCENE_RATE)
    ref = speech_like(rng, samples)
    response = np.pad(rooms.decaying(rng, 1024), (round(delay_ms * SCENE_RATE / 1000), 0))
    echo = convolve(ref, response)
    near = np.pad(speech_like(rng, samples - samples // 2), (samples // 2, 0))
    return make_scene(ref, echo * rms(ref) / rms(echo), near)
