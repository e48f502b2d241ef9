"""What a recording's look-ahead adds to the live tracker."""

import numpy as np
import pytest

from nkf_jax import Stream, cancel
from nkf_jax.data.synthetic import speech_like
from nkf_jax.dsp.erle import erle
from nkf_jax.dsp.signals import delayed
from nkf_jax.evaluation import stress
from nkf_jax.files.samples import resample
from nkf_jax.runtime.offline.engine import Engine
from nkf_jax.runtime.program import Order
from tests.helpers import hiss, in_room, ratio, scene, speech

REF, ECHO, NEAR, *_ = scene(8)


@pytest.mark.parametrize("milliseconds", [-50, 0, 20, 3000])
def test_a_fixed_delay_is_a_plain_shift(milliseconds):
    expected = cancel(delayed(REF, 16 * milliseconds), ECHO, model="tfdkf", delay=0)
    out = cancel(REF, ECHO, model="tfdkf", delay=milliseconds)
    np.testing.assert_array_equal(out[:-1024], expected[:-1024])


@pytest.mark.parametrize("milliseconds", [-250, -2, 35, 1000])
def test_a_file_is_aligned_from_its_first_sample(milliseconds):
    echo = in_room(REF, milliseconds)
    first = slice(max(16 * milliseconds, 0), max(16 * milliseconds, 0) + 8000)
    assert ratio(echo[first], cancel(REF, echo)[first]) > 25


def test_a_reference_that_goes_on_after_the_microphone_is_used():
    echo = in_room(REF, -5000)[:48000]
    assert ratio(echo, cancel(REF, echo)) > 25


@pytest.mark.parametrize("model", ["default", "tfdkf"])
def test_delays_jumps_and_drift_cost_little(model):
    scores = stress.timing_scores(scene(24), model)
    needed = min(scores["aligned"] - 4, 20)
    assert {case: score for case, score in scores.items() if score < needed} == {}


def test_a_drift_may_carry_the_echo_to_before_its_reference():
    ref = scene(100).ref
    echo = resample(np.pad(in_room(ref, 15), (0, 9999)), 16000, 16000 * (1 - 400e-6))[: len(ref)]
    left = cancel(ref, echo, model="tfdkf")
    assert min(map(ratio, echo.reshape(10, -1), left.reshape(10, -1))) > 10


def test_the_blocks_that_a_file_comes_in_change_nothing():
    ref, _, near, *_ = scene(50)
    mic = in_room(ref, -3000) + near
    engine = Engine(Order("tfdkf"), lambda a, b: ref[a:b, None], len(ref), 1, None, 0.0)
    outs = [engine.push(piece) for piece in np.array_split(np.float32(mic)[:, None], 37)]
    out = np.concatenate([*outs, engine.finish()])
    np.testing.assert_array_equal(out[:, 0], cancel(ref, mic, model="tfdkf"))


def test_without_alignment_a_late_echo_stays():
    echo = delayed(ECHO, 8000)
    scores = [erle(echo, cancel(REF, echo, model="tfdkf", delay=d)) for d in (0, 500, "auto")]
    assert min(scores[1:]) > scores[0] + 10


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("milliseconds", [5, 200])
def test_making_room_for_a_drift_never_turns_a_copy_of_the_voice_into_an_echo(milliseconds, seed):
    turn = np.arange(24 * 16000) // 48000 % 2
    far, user = (
        speech_like(np.random.default_rng([seed, n]), len(turn)) * (turn == n) for n in (1, 0)
    )
    echo = resample(np.pad(in_room(far, 8), (0, 9999)), 16000, 16000 * (1 - 200e-6))[: len(far)]
    ref = far + 0.2 * delayed(user, 16 * milliseconds)
    out = cancel(ref, user + 0.2 * echo + hiss(len(far)))
    assert ratio(user, out * (turn == 0)) < 1


@pytest.mark.parametrize("seed", range(3))
def test_a_moment_that_resembles_a_copy_does_not_hide_that_tracks_start_apart(seed):
    far = speech_like(np.random.default_rng(seed), 16 * 16000)
    mic = in_room(far, -2000, seed) + hiss(len(far))
    loudest_end = np.argmax(np.convolve(mic[:160000] ** 2, np.ones(3200)))
    moment = abs(np.arange(len(mic)) - loudest_end + 1600) < 1600
    assert ratio(mic, cancel(far + 0.5 * delayed(mic * moment, 960), mic)) > 35


def talk(seconds, first=0):
    return np.concatenate(
        [speech(n % 24, 5)[:: 1 - 2 * (n // 24)] for n in range(first, first + seconds // 5)]
    )


@pytest.mark.parametrize(
    ("paused", "at", "seconds"), [("mic", 17, 50), ("mic", 24, 8), ("ref", 9, 70)]
)
def test_the_echo_is_found_again_after_either_recorder_has_paused(paused, at, seconds):
    signals = {"ref": talk(110), "mic": in_room(talk(110), 80) + hiss(110 * 16000)}
    signals[paused] = np.delete(signals[paused], np.s_[16000 * at : 16000 * (at + seconds)])
    mic, out = signals["mic"], cancel(*signals.values())
    again = at + 1 + seconds * (paused == "ref") + 12 * (paused == "ref")
    for part in (np.s_[: 16000 * at], np.s_[16000 * again :]):
        assert ratio(mic[part], out[part]) > 35


@pytest.mark.parametrize(("gap", "level", "joins"), [(130, 0.5, 0), (220, 1.4, 0), (300, 0.8, 20)])
def test_a_wireless_second_loudspeaker_gets_a_path_of_its_own(gap, level, joins):
    ref = talk(70 if joins else 10, gap % 7)
    second = level * in_room(ref, 40 + gap, 1) * (np.arange(len(ref)) > 16000 * joins)
    mic = in_room(ref, 40) + second + hiss(len(ref))
    assert ratio(mic[-96000:], cancel(ref, mic)[-96000:]) > 35


def test_microphones_of_one_file_may_have_different_delays():
    mic = np.stack([in_room(talk(10), ms, ms) + hiss(160000, ms) for ms in (60, 420)], axis=1)
    assert min(map(ratio, mic.T, cancel(talk(10), mic).T)) > 35


@pytest.mark.parametrize("channels", [[0, 1], [2, 4]])
def test_silent_channels_of_a_surround_loopback_change_nothing(channels):
    stereo, surround = np.c_[talk(5), talk(5, 1)], np.zeros((80000, 6))
    surround[:, channels] = stereo
    mic = in_room(talk(5), 50) + in_room(talk(5, 1), 52, 1) + talk(5, 2)
    np.testing.assert_array_equal(cancel(surround, mic), cancel(stereo, mic))
    live = Stream(ref_channels=6).process(surround, mic)
    np.testing.assert_array_equal(live, Stream(ref_channels=2).process(stereo, mic))
