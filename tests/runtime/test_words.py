"""A live call costs the user no word, whenever the echo comes and goes."""

import numpy as np
import pytest

from nkf_jax.dsp.signals import delayed
from nkf_jax.evaluation.systems import streamed
from tests.helpers import hiss, in_room, ratio, speech

SECOND = 16000
every_model = pytest.mark.parametrize("model", ["default", "realtime", "default-1"])


def during(start, end, seconds):
    time = np.arange(seconds * SECOND) / SECOND
    return (time >= start) & (time < end)


@every_model
def test_a_user_in_mid_sentence_talks_on_when_the_far_end_first_speaks(model):
    lost_ms = []
    for seed in range(8):
        near, ref = delayed(speech(seed + 12, 5), SECOND), delayed(speech(seed, 5), 3 * SECOND)
        out = streamed(ref, near + hiss(len(ref)), model=model)
        kept, said = ((x[3 * SECOND :].reshape(-1, 320) ** 2).mean(1) for x in (out, near))
        lost_ms.append(20 * np.sum((kept < 0.1 * said) & (said > 0.1 * said.mean())))
    assert np.mean(lost_ms) < 60


@every_model
def test_a_word_over_a_greeting_is_heard(model):
    losses = []
    for seed in range(12):
        start = 1.3 + 0.08 * seed
        word = delayed(speech(seed + 12, 3), round(start * SECOND)) * during(start, start + 0.4, 3)
        out = streamed(delayed(speech(seed, 3), SECOND), word + hiss(len(word)), model=model)
        losses.append(ratio(word, out))
    assert sorted(losses)[-2] < 6


@pytest.mark.parametrize("model", ["default", "realtime"])
def test_headphones_may_go_in_between_turns(model):
    losses = []
    for seed in range(8):
        ref = np.r_[speech(seed, 5), np.zeros(2 * SECOND), speech(seed + 8, 3)]
        echo, start = in_room(ref, 40 + 25 * seed, seed) * during(0, 6, 10), 7.45 + 0.1 * seed
        voice = delayed(speech(seed + 16, 10), round(start * SECOND)) * during(start, start + 1, 10)
        out = streamed(ref, echo + voice / 2 + hiss(len(ref)), model=model)
        losses.append(ratio(voice / 2, out[7 * SECOND :]))
    assert max(losses) < 6


@pytest.mark.parametrize("model", ["default", "realtime"])
def test_a_loudspeaker_that_returns_is_cancelled_at_once(model):
    figures = []
    for seed in range(6):
        ref = np.r_[speech(seed, 5), speech(seed + 6, 5), speech(seed + 12, 1)]
        echo = in_room(ref, 40 + 35 * seed, seed) * ~during(4, 10, 11)
        voice, first = speech(seed + 18, 11) * during(5, 8, 11), during(10, 10.5, 11)
        out = streamed(ref, echo + voice + 10 * hiss(len(ref)), model=model)
        figures.append(ratio(echo[first], out[first]))
    assert np.mean(figures) > 22


@pytest.mark.parametrize("model", ["default", "realtime"])
def test_a_microphone_that_is_switched_on_in_mid_echo_passes_none_of_it(model):
    figures = []
    for seed in range(16):
        ref, start = delayed(speech(seed, 4), SECOND), 1.6 + 0.05 * seed
        echo = in_room(in_room(ref, 0, seed + 50), 80 + 25 * seed, seed) * during(start, 4, 4)
        mic, first = echo + hiss(len(ref)) * ~during(1, start, 4), during(start, start + 1, 4)
        if echo[during(start, start + 0.5, 4)].std() > 10 * hiss(SECOND).std():
            figures.append(ratio(echo[first], streamed(ref, mic, model=model)[first]))
    assert len(figures) >= 15
    assert min(figures) > 15


@pytest.mark.parametrize("hertz", [600, 1300, 3100])
def test_a_first_chime_is_not_taken_for_a_voice(hertz):
    time = np.arange(2 * SECOND) / SECOND - 1
    chime = 0.2 * np.sin(2 * np.pi * hertz * time) * np.exp(-6 * abs(time)) * during(1, 1.35, 2)
    echo = in_room(chime, 150)
    assert ratio(echo, streamed(chime, echo + hiss(len(echo)))) > 20
