"""`isolate` keeps the close talker, and removes the voices that the denoiser keeps."""

import jax.numpy as jnp
import numpy as np
import pytest
import soundfile

from nkf_jax import Stream, cancel
from nkf_jax.cli import main
from nkf_jax.denoiser import history
from nkf_jax.evaluation.systems import streamed
from nkf_jax.filters.levels import Level
from tests.denoiser.test_detector import interrupts, probabilities
from tests.helpers import heard_from, hiss, in_room, ratio, speech

SEEDS = range(4)
TURN, AFTER = slice(16000, 64000), slice(72000, None)
each_model = pytest.mark.parametrize(
    "model", ["default", pytest.param("realtime", marks=pytest.mark.slow)]
)


def user_and_other(seed):
    """The user talks from 1 s to 4 s, and someone across the room throughout, 10 dB under."""
    user = heard_from(np.pad(speech(seed, 3), (16000, 48000)), 15, seed)
    return user, 0.32 * heard_from(speech(seed + 13, 7), -3, seed) + hiss(len(user), seed)


def test_it_knows_the_sound_that_it_has_removed_before_even_after_a_pause():
    user, other = jnp.exp(np.random.default_rng(0).normal(0, 1, (2, 16)))
    talker, company = Level(100 * user, jnp.ones(())), history.no_company(16)
    assert history.company_features(company, talker, other)[0].min() > 2
    for sound in [other] * 100 + [0 * other] * 100 + [other] * 20:
        company = history.follow_company(company, sound, sound, 1.0)
    over_others, unlike_user, unlike_others = history.company_features(company, talker, other)
    np.testing.assert_allclose([over_others, unlike_others], 0, atol=1e-4)
    shape = np.log(other / user)
    np.testing.assert_allclose(unlike_user, 0.5 * abs(shape - shape.mean()), atol=1e-4)


@each_model
def test_it_removes_a_voice_that_the_denoiser_keeps_and_adds_no_latency(model):
    rows = []
    for user, other in map(user_and_other, SEEDS):
        kept, out = (
            cancel(None, user + other, model=model, **{x: True}) for x in ("denoise", "isolate")
        )
        falls = (ratio(other[AFTER], x[AFTER]) for x in (kept, out))
        rows.append([*falls, ratio(user[TURN], out[TURN])])
    denoised, isolated, lost = np.mean(rows, axis=0)
    assert denoised < 3
    assert isolated > 15
    assert lost < 1
    assert Stream(model=model, isolate=True).latency == Stream(model=model).latency


@each_model
def test_a_user_who_goes_on_softly_over_an_echo_is_kept(model):
    losses = []
    for seed in SEEDS:
        ref = np.r_[np.zeros(64000), speech(seed + 13, 5)]
        user = np.r_[speech(seed, 4), np.zeros(32000), 0.18 * speech(seed, 3)]
        user = heard_from(user, 15, seed)
        mic = user + 0.3 * in_room(ref, 100, seed) + hiss(len(ref), seed)
        losses.append(ratio(user[96000:], streamed(ref, mic, model=model, isolate=True)[96000:]))
    assert np.mean(losses) < 3


@each_model
def test_voice_probability_then_means_the_user(model):
    for user, other in map(user_and_other, SEEDS):
        anyone, close = (
            probabilities(0 * user, user + other, model=model, isolate=x) for x in (False, True)
        )
        assert interrupts(anyone[225:])
        assert interrupts(close[50:200])
        assert not interrupts(close[225:])


@each_model
def test_the_command_isolates_as_the_function_does(tmp_path, model):
    mic = sum(user_and_other(0))
    soundfile.write(tmp_path / "in.wav", mic, 16000, "FLOAT")
    files = f"-y{tmp_path}/in.wav", f"-o{tmp_path}/out.wav"
    assert main(["cancel", "--isolate", f"--model={model}", *files]) == 0
    expected = cancel(None, mic, model=model, isolate=True)
    assert ratio(expected, soundfile.read(tmp_path / "out.wav")[0] - expected) > 40
