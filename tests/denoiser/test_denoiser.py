"""The denoiser: its parts against plain references, and the shipped weights at work."""

import inspect

import jax
import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

import nkf_jax
from nkf_jax import Stream, cancel
from nkf_jax.cli import main
from nkf_jax.data import noises
from nkf_jax.data.example import demo_scene
from nkf_jax.data.noisy import dynamic_range_db, screened
from nkf_jax.denoiser import masks
from nkf_jax.denoiser.mel import mel_bands
from nkf_jax.denoiser.spectrum import measure
from nkf_jax.dsp.planes import Planes
from nkf_jax.dsp.signals import rms
from nkf_jax.evaluation.systems import streamed
from nkf_jax.files.samples import resample
from nkf_jax.runtime.arguments import USUAL_LIMIT_DB
from nkf_jax.runtime.stereo_link import StereoLink
from tests.helpers import curve, ratio, run

SCENE = demo_scene()
VOICE = SCENE.voice[96000:]
NOISE = noises.fan(np.random.default_rng(1), len(VOICE))
NOISY = VOICE + 0.02 * NOISE / rms(NOISE)
BEFORE_THE_VOICE = slice(8000, 15000)


@given(st.sampled_from([(512, 96), (160, 48), (64, 32)]))
def test_bands_cover_every_bin_and_their_products_are_the_dense_ones(sizes):
    bands, x = mel_bands(*sizes), np.random.default_rng(0).random((2, sizes[0]), np.float32)
    np.testing.assert_allclose(bands.triangles.sum(axis=0), 1, atol=1e-5)
    pooled = x @ bands.triangles.T / bands.triangles.sum(axis=1)[None]
    np.testing.assert_allclose(bands.pool(jax.numpy.asarray(x)), pooled, rtol=1e-4)
    np.testing.assert_allclose(
        bands.to_bins(jax.numpy.asarray(pooled)), pooled @ bands.triangles, rtol=1e-4
    )


def test_mixing_in_the_neighbours_is_a_gain_that_varies_within_the_frame():
    frame, timing = np.random.default_rng(0).standard_normal(64), 0.3 * np.exp(1j)
    gain = 1 + 2 * (timing * np.exp(2j * np.pi * np.arange(64) / 64)).real
    given = (Planes.of(jax.numpy.asarray(z)) for z in (np.fft.rfft(frame), np.full(33, timing)))
    out = masks._retimed(*given).to_complex()
    np.testing.assert_allclose(out[1:-1], np.fft.rfft(frame * gain)[1:-1], atol=1e-4)


def test_the_comb_marks_a_harmonic_that_is_missing():
    time = np.arange(1024) / 16000
    voiced = sum(np.cos(2 * np.pi * 187.5 * n * time + n) for n in range(1, 20) if n != 5)
    frame = np.hanning(1024) * (voiced + np.random.default_rng(0).standard_normal(1024))
    spectrum = Planes.of(jax.numpy.asarray(np.fft.rfft(frame)[:512]))
    comb = measure(mel_bands(512, 96), spectrum, spectrum, 500).comb
    assert comb[60] > 0.3 > 0.1 > comb[54]


def test_noisy_speech_is_drawn_again():
    drawn = iter([NOISY, NOISY, VOICE])
    assert dynamic_range_db(VOICE) > 35 > dynamic_range_db(NOISY)
    assert screened(lambda *_: next(drawn), 35)(np.random.default_rng(0), len(VOICE)) is VOICE


@pytest.mark.parametrize("model", ["default", pytest.param("realtime", marks=pytest.mark.slow)])
def test_it_removes_noise_with_the_echo_and_adds_no_latency(model):
    plain, denoised = (
        streamed(SCENE.ref, SCENE.mic, model=model, denoise=x) for x in (False, True)
    )
    assert ratio(plain[32000:100000], denoised[32000:100000]) > 12
    assert ratio(plain - SCENE.voice, denoised - SCENE.voice) > 0.5
    assert Stream(model=model, denoise=True).latency == Stream(model=model).latency


def test_with_no_reference_it_is_a_plain_denoiser_at_any_level():
    out = cancel(None, NOISY, denoise=True)
    assert ratio(NOISY - VOICE, out - VOICE) > 5
    assert 10 < ratio(NOISY[BEFORE_THE_VOICE], out[BEFORE_THE_VOICE]) < USUAL_LIMIT_DB + 0.1
    for gain in (1e-3, 3e4):
        assert ratio(out, cancel(None, gain * NOISY, denoise=True) / gain - out) > 30
    live = Stream(denoise=True, delay=0).process(None, NOISY)
    np.testing.assert_allclose(live[1023:-1024], out[:-2047], atol=1e-5)


def test_clean_speech_silence_and_odd_signals_pass_safely():
    assert ratio(VOICE, cancel(None, VOICE, denoise=True) - VOICE) > 18
    for mic in (0 * VOICE, VOICE[:1], 1e9 * np.sign(VOICE), 1e-12 * VOICE, 0.5 + 0 * VOICE):
        out = cancel(None, mic, denoise=True)
        assert np.square(out).sum() <= 2 * np.square(mic).sum()


@pytest.mark.parametrize("value", [-1, 101, float("nan"), "yes", None])
def test_a_bad_limit_is_refused(value):
    with pytest.raises(ValueError, match="denoise must be"):
        inspect.unwrap(cancel)(VOICE, VOICE, denoise=value)


def test_what_cannot_be_denoised_is_refused():
    with pytest.raises(ValueError, match="ref is None"):
        cancel(None, VOICE)
    with pytest.raises(ValueError, match="pnlms has no denoiser"):
        cancel(VOICE, VOICE, model="pnlms", denoise=True)


def test_the_commands_need_no_reference(tmp_path):
    pcm, expected = np.rint(32768 * NOISY).astype("<i2"), cancel(None, NOISY, denoise=True)
    soundfile.write(tmp_path / "in.wav", pcm, 16000)
    assert main(["cancel", "--denoise", f"-y{tmp_path}/in.wav", f"-o{tmp_path}/out.wav"]) == 0
    assert main(["cancel", f"-y{tmp_path}/in.wav", f"-o{tmp_path}/none.wav"]) == 1
    piped = run("-m", "nkf_jax", "stream", "--channels=1", "--denoise", stdin=pcm.tobytes())[0]
    for out in (soundfile.read(tmp_path / "out.wav")[0], np.frombuffer(piped, "<i2") / 32768):
        assert ratio(expected, out - expected) > 40


@pytest.mark.slow
@pytest.mark.parametrize("rate", [8000, 48000])
def test_other_rates_and_a_limit_work_and_the_treble_follows_the_voice(rate):
    voice = resample(VOICE, 16000, rate)
    mic = voice + 0.005 * np.random.default_rng(0).standard_normal(len(voice))
    model = nkf_jax.load(sample_rate=rate, denoise=9)
    out, pause = (
        np.asarray(model.apply(model.params, 0 * mic, mic)),
        slice(rate // 2, 7 * rate // 8),
    )
    assert ratio(mic[pause], out[pause]) == pytest.approx(8.6, abs=0.5)
    assert abs(ratio(voice, out)) < 0.5
    steps = mic[pause].reshape(6, -1).std(axis=1) / out[pause].reshape(6, -1).std(axis=1)
    assert steps.max() < 1.15 * steps.min()


@pytest.mark.slow
def test_load_gives_the_same_denoiser_and_saves_it_with_the_canceller(tmp_path):
    model, mic = nkf_jax.load(denoise=True), NOISY[:32000]
    expected = cancel(None, mic, denoise=True)
    np.testing.assert_allclose(model.apply(model.params, 0 * mic, mic), expected, atol=2e-4)
    model.save(jax.tree.map(lambda x: 0.5 * x, model.params), tmp_path / "mine.npz")
    assert "denoiser" not in nkf_jax.load(tmp_path / "mine.npz").params
    mixing = nkf_jax.load(tmp_path / "mine.npz", denoise=True).params["denoiser"]["mixing"]
    np.testing.assert_array_equal(mixing, 0.5 * model.params["denoiser"]["mixing"])


@pytest.mark.slow
def test_a_denoiser_trains_resumes_and_is_then_part_of_a_model(tmp_path):
    config = {
        "base": "denoiser", "steps": 40, "curriculum.seconds": (1.6,), "curriculum.scenes": (4,),
        "validation.seconds": 1.6, "validation.scenes": 16, "data.pool": 8, "model.hidden": 8,
        "optimizer.warmup_steps": 0, "loss.scene_power": 1.0, "loss.voice_weight": 0.0,
    }  # fmt: skip
    for _ in range(2):
        nkf_jax.train(config, tmp_path)
    loss = curve(tmp_path, "validation_loss")
    assert loss[40] < 0.9 * loss[0]
    assert nkf_jax.load(tmp_path, denoise=True).config["denoiser"]["hidden"] == 8
    assert nkf_jax.load(tmp_path).config == nkf_jax.load().config


def test_every_limit_is_kept_by_the_same_built_code(caplog):
    cancel(None, NOISY[:999], denoise=True)
    caplog.clear()
    for limit in (3, 6.5):
        out = cancel(None, NOISY, denoise=limit)
        assert limit - 1 < ratio(NOISY[BEFORE_THE_VOICE], out[BEFORE_THE_VOICE]) < limit + 0.1
    assert "building" not in caplog.text


def test_a_comb_up_to_a_soprano_s_pitch_marks_only_her_harmonics():
    time = np.arange(1024) / 16000
    frame = np.hanning(1024) * sum(np.cos(2 * np.pi * 750 * n * time) for n in range(1, 5))
    spectrum = Planes.of(jax.numpy.asarray(np.fft.rfft(frame + 1e-2 * NOISE[:1024])[:512]))
    comb = measure(mel_bands(512, 96), spectrum, spectrum, 1200).comb
    assert comb[48] > 0.1 > 0 > comb[24]


@given(st.integers(0, 99), st.integers(1, 3000))
def test_the_link_holds_the_balance_and_leaves_agreeing_microphones_alone(seed, chunk):
    plain = np.random.default_rng(seed).standard_normal((6000, 2), np.float32)
    agreeing = plain * np.float32([[0.2, 0.25]])
    np.testing.assert_array_equal(StereoLink(16000, 2)(np.c_[agreeing, plain]), agreeing)
    both, link = np.c_[plain * np.float32([[1, 0.05]]), plain], StereoLink(16000, 2)
    out = np.concatenate([link(both[at : at + chunk]) for at in range(0, 6000, chunk)])
    np.testing.assert_allclose(out, StereoLink(16000, 2)(both), atol=1e-5)
    assert ratio(*out.T) - ratio(*plain.T) == pytest.approx(3.1, abs=0.1)


@pytest.mark.parametrize("way", [cancel, streamed])
def test_a_stereo_background_stays_in_its_place(way):
    # Both sides have the same spectrum, and only one is a voice.
    sound = VOICE[16000:64000]
    scrambled = np.fft.irfft(abs(np.fft.rfft(sound)) * np.exp(1j * 1e4 * NOISE[:24001]))
    out = way(0 * sound, mic := np.c_[sound, scrambled], denoise=True)
    alone = np.stack([way(0 * sound, x, denoise=True) for x in mic.T], axis=1)
    assert ratio(*alone.T) - ratio(*mic.T) > 10 > 6 > ratio(*out.T) - ratio(*mic.T)
