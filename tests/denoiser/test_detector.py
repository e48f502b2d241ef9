"""`voice_probability` tells a voice from other loud things, with any model."""

import numpy as np
import pytest

from nkf_jax import Stream
from nkf_jax.data import noises
from nkf_jax.dsp.signals import rms
from tests.helpers import hiss, in_room, speech


def probabilities(ref, mic, **options):
    stream = Stream(**options)
    chunks = zip(ref.reshape(-1, 320), mic.reshape(-1, 320), strict=True)
    return np.array([(stream.process(*x), stream.status.voice_probability)[1] for x in chunks])


def interrupts(probability):
    """For 0.2 s on end."""
    return np.convolve(probability > 0.5, np.ones(10)).max() == 10


def over_an_echo(sound, seed, **options):
    ref = speech(seed, 6)
    mic = in_room(ref, 100, seed) + np.r_[np.zeros(48000), sound] + hiss(len(ref), seed)
    return probabilities(ref, mic, **options)[150:]


@pytest.mark.parametrize("kind", [noises.traffic, noises.clicks, noises.handling, noises.fan])
def test_a_noise_as_loud_as_the_echo_is_no_interruption(kind):
    sounds = (kind(np.random.default_rng(seed), 48000) for seed in range(5))
    assert not any(interrupts(over_an_echo(0.05 * x / rms(x), n)) for n, x in enumerate(sounds))


def test_a_user_15_db_under_the_echo_is_one():
    assert sum(interrupts(over_an_echo(0.18 * speech(n + 10, 3), n)) for n in range(8)) >= 7


@pytest.mark.parametrize("model", ["default", "realtime", "paper", "pfdkf"])
@pytest.mark.parametrize("level", [1e-3, 1.0])
def test_it_hears_a_voice_with_any_model_at_any_level_while_nothing_plays(model, level):
    mic = level * (np.r_[np.zeros(32000), speech(3, 2)] + 10 * hiss(64000))
    heard = probabilities(0 * mic, mic, model=model)
    assert heard[10:100].max() < 0.3
    assert np.median(heard[110:]) > 0.8
