"""What users of echo cancellers report, each as a small scene."""

import numpy as np
import pytest

from configs import stereo
from nkf_jax import Stream, cancel
from nkf_jax.data.effects import opening_clicks
from nkf_jax.data.stereo import picked_up_twice
from nkf_jax.dsp.signals import delayed
from nkf_jax.evaluation.metrics import mean_erle
from nkf_jax.evaluation.systems import streamed
from nkf_jax.evaluation.testsets import synthetic_sets
from tests.helpers import DATA, hiss, in_room, needs_data, ratio, speech

SECOND = 16000
both_models = pytest.mark.parametrize(("model", "allowance"), [("default", 0), ("realtime", 3)])


def left_of(echo, ref, clean, model):
    noise = hiss(len(echo))
    return clean(ref, echo + noise, model=model) - noise


@both_models
def test_a_greeting_is_cancelled_from_its_first_word(model, allowance):
    figures = []
    for number, delay in enumerate((60, 200, 450, 800)):
        echo = in_room(speech(number, 3), delay, number)
        left, at = left_of(echo, speech(number, 3), streamed, model), 16 * delay
        figures.append([ratio(echo[a:][:SECOND], left[a:][:SECOND]) for a in (at, at + SECOND)])
    assert (np.mean(figures, axis=0) > np.array([20, 35]) - allowance).all()


@both_models
def test_a_headset_user_and_one_who_interrupts_are_heard(model, allowance):
    figures = []
    for number in range(4):
        ref, near = speech(number, 4), speech(number + 9, 4) + hiss(4 * SECOND)
        late = near * (np.arange(len(near)) > SECOND // 2)
        headset = streamed(ref, near, model=model) - near
        barge_in = streamed(ref, late + in_room(ref, 100, number), model=model) - late
        figures.append([ratio(near[SECOND:], error[SECOND:]) for error in (headset, barge_in)])
    assert (np.mean(figures, axis=0) > np.array([25, 10]) - allowance).all()


@pytest.mark.parametrize("model", ["default", "realtime"])
def test_a_microphone_that_clicks_as_the_far_end_starts_costs_a_headset_user_nothing(model):
    losses, second = [], slice(5 * SECOND // 4, 9 * SECOND // 4)
    for seed in range(12):
        clicks = opening_clicks(np.random.default_rng(seed), 3 * SECOND)
        near = delayed(speech(seed + 12, 3), 3 * SECOND // 4)
        mic = near + 0.05 * clicks / abs(clicks).max() + 3 * hiss(len(near))
        losses.append(ratio(near[second], streamed(speech(seed, 3), mic, model=model)[second]))
    assert max(losses) < 3


def test_realtime_keeps_the_background_while_it_waits_for_a_first_verdict():
    noise = 30 * hiss(SECOND)
    out = streamed(speech(0, 1), noise, model="realtime")
    assert ratio(noise[1600:2800], out[1600:2800]) < 15


@both_models
def test_a_gated_microphone_that_opens_on_the_greeting_lets_none_of_it_through(model, allowance):
    figures = []
    for number in range(3):
        echo = in_room(speech(number, 2), 200, number)
        out = streamed(
            speech(number, 2), np.where(np.arange(len(echo)) < 3200, 0, echo), model=model
        )
        figures.append(ratio(echo[:SECOND], out[:SECOND]))
    assert np.mean(figures) > 45 - allowance


@both_models
def test_each_reply_may_have_another_delay(model, allowance):
    figures = []
    for number in range(3):
        replies = np.pad(speech(number, 9).reshape(3, -1), ((0, 0), (0, 2 * SECOND)))
        echo = np.concatenate(
            [in_room(*pair, number) for pair in zip(replies, (140, 90, 210), strict=True)]
        )
        left = left_of(echo, replies.ravel(), streamed, model)
        figures.append(list(map(ratio, echo.reshape(3, -1), left.reshape(3, -1))))
    assert np.mean(figures, axis=0).min() > 20 - allowance


@pytest.mark.parametrize("model", ["default", "realtime"])
@pytest.mark.parametrize("seed", range(4))
def test_the_path_outlasts_a_mute(model, seed):
    ref = speech(1 + seed, 13)
    echo = in_room(ref, 40 + 50 * seed, seed)
    mic = echo + hiss(len(ref))
    mic[4 * SECOND : 12 * SECOND] = 0.1 * hiss(8 * SECOND)
    after = slice(12 * SECOND, 25 * SECOND // 2)
    assert ratio(echo[after], streamed(ref, mic, model=model)[after]) > 25


@pytest.mark.parametrize("seed", range(4))
def test_a_user_is_heard_after_the_loudspeaker_is_muted_and_its_return_is_cancelled(seed):
    ref, time = np.r_[speech(seed, 7), speech(seed + 4, 7)], np.arange(14 * SECOND) / SECOND
    echo = in_room(ref, 60 + 40 * seed, seed) * ((time < 6) | (time > 11))
    voice = np.r_[np.zeros(7 * SECOND), 0.5 * speech(seed + 9, 3), np.zeros(4 * SECOND)]
    out = streamed(ref, echo + voice + hiss(len(ref)))
    assert ratio(voice[7 * SECOND : 8 * SECOND], out[7 * SECOND : 8 * SECOND]) < 1.5
    assert ratio(echo[12 * SECOND :], out[12 * SECOND :]) > 30


@pytest.mark.parametrize("milliseconds", [-29000, -700, -10, 1500, 29000])
def test_tracks_that_start_apart_are_aligned(milliseconds):
    ref = np.concatenate([speech(number, 7) for number in range(7)])
    echo = in_room(ref, milliseconds)
    assert ratio(echo, left_of(echo, ref, cancel, "default")) > 25


@pytest.mark.parametrize(("level", "milliseconds"), [(0.1, 250), (0.25, 60), (0.18, 5)])
def test_a_copy_of_the_user_in_the_reference_costs_the_user_nothing(level, milliseconds):
    turn = np.arange(16 * SECOND) // (4 * SECOND) % 2
    user, remote = speech(2, 16) * (1 - turn), speech(3, 16) * turn
    ref = remote + level * in_room(user, milliseconds, 1) + hiss(len(user), 1)
    out = cancel(ref, user + 0.2 * in_room(remote, 5) + hiss(len(user)))
    for own, kept in zip(user.reshape(4, -1)[::2], out.reshape(4, -1)[::2], strict=True):
        assert ratio(own, kept) < 1
    assert ratio(0.2 * remote, (out - user) * turn) > 10


@pytest.mark.parametrize("model", ["default", pytest.param("realtime", marks=pytest.mark.slow)])
def test_two_loudspeakers_are_two_paths(model):
    near, rng = speech(7, 10), np.random.default_rng(0)

    def score(played, given):
        echo = in_room(played[0], 20, 0) + in_room(played[1], 22, 1)
        left = cancel(given, echo + near, model=model) - near
        return ratio(echo[2 * SECOND :], left[2 * SECOND :])

    def pick_up():
        return rng.standard_normal(200) * np.exp(-np.arange(200) / 20) / 3

    talkers = speech(4, 10), speech(5, 10)
    for played in (np.stack(talkers), picked_up_twice(talkers, pick_up, 5 * SECOND)):
        assert score(played, played.T) > score(played, played.mean(axis=0)) + 3
    for played in (np.stack([talkers[0]] * 2), np.stack([talkers[0], 0 * near])):
        assert score(played, played.T) == pytest.approx(score(played, talkers[0]), abs=1)


@needs_data
def test_correlated_loudspeakers_beat_a_mix_down_when_the_far_talker_changes():
    config, speakers = stereo.get_config().synthetic, str(DATA / "LibriSpeech/test-clean")
    config.update(far=speakers, near=speakers, rooms=str(DATA / "rooms/stereo"))
    config.update(subsets=("Stereo-correlated",), scenes=6, seconds=16.0)
    clips = [case.load() for case in synthetic_sets(config)[0].cases]
    two = [mean_erle(clip, cancel(clip.ref, clip.mic, delay=0)) for clip in clips]
    mixed = [mean_erle(clip, cancel(clip.mono_ref, clip.mic, delay=0)) for clip in clips]
    assert np.mean(two) > np.mean(mixed) + 5


def turns(number):
    second = np.arange(16 * SECOND) // (4 * SECOND) % 2
    return speech(2 * number, 16) * (1 - second), speech(2 * number + 1, 16) * second


@pytest.mark.parametrize("clean", [cancel, streamed])
@pytest.mark.parametrize("seed", range(5))
def test_a_copy_of_the_microphone_at_any_level_and_lag_costs_no_turn(clean, seed):
    rng, (user, remote) = np.random.default_rng(seed), turns(seed)
    mic = user + seed % 2 * 0.5 * in_room(remote, 60, seed) + hiss(len(user))
    for milliseconds in (0, int(rng.integers(1, 30)), int(rng.integers(30, 400))):
        ref = remote + rng.uniform(0.1, 1) * delayed(mic, 16 * milliseconds)
        out = clean(ref, mic)
        pairs = zip(user.reshape(4, -1)[::2], out.reshape(4, -1)[::2], strict=True)
        assert max(ratio(*pair) for pair in pairs) < 3, milliseconds


@pytest.mark.parametrize("seed", range(3))
def test_a_monitored_user_who_talks_over_the_far_end_is_kept(seed):
    user = speech(seed, 7) + hiss(7 * SECOND)
    ref = speech(seed + 5, 7) * (np.arange(len(user)) > SECOND) + 0.5 * delayed(user, 160)
    assert ratio(user[SECOND:], (streamed(ref, user) - user)[SECOND:]) > 15


@pytest.mark.parametrize("milliseconds", [1150, 1800, 2500])
def test_a_stream_finds_a_slow_player(milliseconds):
    ref = np.r_[speech(1, 5), speech(2, 5)]
    echo = in_room(ref, milliseconds)
    assert ratio(echo[6 * SECOND :], left_of(echo, ref, streamed, "default")[6 * SECOND :]) > 35


def test_a_quieter_loudspeaker_that_comes_first_is_aligned_to():
    for number, gap in enumerate((25, 45, 70)):
        ref, stream = speech(number, 5), Stream()
        stream.process(ref, in_room(ref, 100, 0) + 2 * in_room(ref, 100 + gap, 1) + hiss(len(ref)))
        assert stream.status.delay_ms == pytest.approx(100, abs=1)


@pytest.mark.parametrize("size", [1e3, 32768, 1e7])
@pytest.mark.parametrize("signal", [0, 1])
def test_a_chunk_at_the_wrong_scale_is_soon_forgotten(size, signal):
    ref = np.r_[speech(3, 5), speech(4, 5)]
    echo = in_room(ref, 120)
    signals = [ref.copy(), echo + hiss(len(ref))]
    signals[signal][64000:64160] *= size
    assert ratio(echo[7 * SECOND :], streamed(*signals)[7 * SECOND :]) > 35


@pytest.mark.parametrize("seed", range(6))
def test_a_recorder_s_mix_as_the_reference_costs_no_turn(seed):
    user, remote = turns(seed)
    mic = user + 0.5 * in_room(remote, 40 + 20 * seed, seed) + hiss(len(user))
    pairs = zip(*(x.reshape(4, -1)[::2] for x in (user, cancel(remote + mic, mic))), strict=True)
    assert max(ratio(*pair) for pair in pairs) < 1
