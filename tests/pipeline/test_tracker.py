"""The tracker's estimates, on signals whose delay is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal

from nkf_jax.data.synthetic import music_like
from nkf_jax.dsp.signals import delayed
from nkf_jax.files.samples import resample
from nkf_jax.filters.lookup import make_layout
from nkf_jax.filters.protocol import scan
from nkf_jax.pipeline.delay.geometry import make_geometry
from nkf_jax.pipeline.delay.tracker import make_tracker
from nkf_jax.runtime.controls import DelayEstimate
from nkf_jax.runtime.offline.look_ahead import track
from nkf_jax.runtime.program import Order, prepare
from tests.helpers import hiss, in_room, quick_jit, scene, speech

REF, _, NEAR, *_ = scene(24)
BLOCK = 0.032


def estimates(ref, mic, rate=16000):
    tracker = prepare(Order("default", rate)).track
    signals = np.float32([ref, mic + hiss(len(mic))])
    return DelayEstimate(*track(tracker, signals).T)


def beeps(hertz, ramp):
    time = np.arange(6000) / 16000
    beep = np.sin(2 * np.pi * hertz * time) * np.minimum(np.minimum(time, time[::-1]) / ramp, 1)
    return np.tile(np.pad(0.1 * beep, (8000, 18000)), 2)


@pytest.mark.parametrize("milliseconds", [0, 35, 300, 1000])
@pytest.mark.parametrize("sound", ["speech", "music", "treble", "above 4 kHz"])
def test_a_delay_is_found_within_a_third_of_a_second(sound, milliseconds):
    ref = music_like(np.random.default_rng(0), 48000) if sound == "music" else REF[:48000]
    if edge := {"treble": 2200, "above 4 kHz": 4500}.get(sound):
        ref = scipy.signal.sosfilt(
            scipy.signal.butter(12, edge, "high", fs=16000, output="sos"), ref
        )
        ref *= 0.05 / ref.std()
    found = estimates(ref, in_room(ref, milliseconds))
    assert np.argmax(found.found) * BLOCK < milliseconds / 1000 + 0.34
    assert found.found[-1]
    assert found.arrival[-1] / 16 == pytest.approx(milliseconds, abs=0.2)
    assert 0 <= milliseconds - found.delay[-1] / 16 < 23


def test_held_notes_are_seldom_taken_for_an_earlier_arrival():
    wrong = []
    for seed in range(30):
        ref = music_like(np.random.default_rng(seed), 64000)
        found = estimates(ref, in_room(ref, 900, seed))
        wrong.append(np.mean(abs(found.arrival[found.found > 0] / 16 - 900) > 5))
    assert np.mean(wrong) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("rate", [8000, 44100])
def test_other_rates_find_the_same_delay(rate):
    ref, mic = (resample(x[:32000], 16000, rate) for x in (REF, in_room(REF, 200) + NEAR))
    assert estimates(ref, mic, rate).arrival[-1] / rate == pytest.approx(0.2, abs=0.001)


@pytest.mark.parametrize(("hertz", "ramp"), [(440, 0.005), (2800, 0.05), (6000, 0.02)])
def test_the_first_beep_aligns_the_second(hertz, ramp):
    ref = beeps(hertz, ramp)
    found = estimates(ref, in_room(ref, 400) + 10 * hiss(len(ref), 1))
    assert 400 - 60 < found.delay[int(2.4 / BLOCK)] / 16 < 400 + 5


@pytest.mark.parametrize("later", [40, 170, 700])
def test_a_jump_is_followed_within_a_third_of_a_second(later):
    ref = REF[:96000]
    found = estimates(ref, np.r_[in_room(ref, 150)[:48000], in_room(ref, later)[48000:]])
    first, second = np.flatnonzero(found.moved * found.found)
    assert first * BLOCK < 1
    assert 3 < (second + 1) * BLOCK < 3.4
    assert found.arrival[-1] / 16 == pytest.approx(later, abs=1)


def test_with_no_echo_nothing_is_found_and_caution_soon_ends():
    found = estimates(REF, NEAR)
    assert not found.found.any()
    assert found.delay_uncertain[:2].all()
    assert found.delay_uncertain.sum() * BLOCK < 0.3
    assert not found.delay_uncertain[int(0.8 / BLOCK) :].any()
    assert not found.moved[int(0.8 / BLOCK) :].any()


def test_caution_waits_for_a_late_echo_and_ignores_line_noise():
    found = estimates(REF[:48000], in_room(REF[:48000], 800))
    estimate = np.argmax(found.found)
    assert found.delay_uncertain[:estimate].all()
    assert not found.delay_uncertain[estimate:].any()
    assert not estimates(hiss(48000, 1), NEAR[:48000]).delay_uncertain[6:].any()


def test_it_holds_still_through_silence_double_talk_and_a_headset():
    ref, echo = REF.copy(), in_room(REF, 200)
    ref[80000:160000] = echo[83200:163200] = echo[280000:] = 0
    found = estimates(ref, echo + 2 * NEAR * (np.arange(len(ref)) > 40000))
    assert len(set(found.delay[int(1 / BLOCK) :])) == 1
    assert not found.delay_uncertain[int(1 / BLOCK) :].any()


@pytest.mark.parametrize("ppm", [-300, 15, 100, 500])
def test_drift_is_measured_and_followed(ppm):
    echo = resample(np.pad(in_room(REF, 200), (0, 999)), 16000, 16000 * (1 + ppm * 1e-6))
    found = estimates(REF, echo[: len(REF)] + NEAR)
    assert found.rate[-1] * 1e6 == pytest.approx(ppm, abs=3)
    assert (found.delay[-1] - found.delay[-101]) / 51200 * 1e6 == pytest.approx(ppm, abs=4)


def test_the_step_can_be_batched():
    tracker = make_tracker(
        make_geometry(make_layout({"filter": "tfdkf", "window": 1024, "hop": 256}))
    )
    pairs = np.float32([[REF[:16384], delayed(REF[:16384], d)] for d in (800, 4000)])
    blocks = jnp.asarray(pairs.reshape(2, 2, -1, 512).swapaxes(1, 2))
    found = quick_jit(jax.vmap(lambda one: scan(tracker, {}, tracker.init(), one)[1]))(blocks)
    np.testing.assert_array_equal(found.arrival[:, -1], [800, 4000])


@pytest.mark.parametrize("samples", [800, 801, 1023, 1281])
def test_white_noise_is_found_at_any_lag(samples):
    ref = 300 * hiss(16000, 1)
    assert estimates(ref, delayed(ref, samples)).arrival[-1] == pytest.approx(samples, abs=1)


@pytest.mark.parametrize("milliseconds", [12, 25])
def test_a_start_in_mid_vowel_is_not_taken_for_a_copy_of_the_microphone_for_good(milliseconds):
    ref = np.concatenate([speech(number, 5) for number in range(22)])
    mic = in_room(ref, milliseconds)
    for start in range(0, 100 * 16000, 17777):
        assert not estimates(ref[start:][:48000], mic[start:][:48000]).copy_gain[-1]
