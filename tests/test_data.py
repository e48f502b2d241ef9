import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from configs import default, paper_literal, smoke
from nkf_jax.data import rooms
from nkf_jax.data.corpus import Corpus
from nkf_jax.data.simulator import Sources, device_scene
from nkf_jax.data.sampler import make_samplers
from nkf_jax.data.synthetic import coloured_noise
from nkf_jax.data.synthetic import music_like
from nkf_jax.dsp.signals import rms
from nkf_jax.data.synthetic import speech_like
from nkf_jax.errors import InputError
from nkf_jax.training.batches import make_batches

SOURCES = Sources(
    lambda rng, samples: speech_like(rng, samples)[::-1],
    coloured_noise,
    speech_like,
    (rooms.decaying,),
)
CHANCES = default.get_config().data.device.chance
NEEDS = {
    "recorded_music": "far_music",
    "recorded_noise": "noise",
    "noise_colour": "noise",
    "missed_delay": "leftover_delay",
    "carried": "movement",
    **{
        name: "near_talker"
        for name in CHANCES
        if name.startswith("near_") and name != "near_talker"
    },
}


def test_a_corpus_is_searched_resampled_and_split_by_speaker(tmp_path):
    tone = np.sin(2 * np.pi * 1000 / 48000 * np.arange(24000))
    for speaker in range(5):
        (tmp_path / str(speaker)).mkdir()
        for number in range(2):
            soundfile.write(tmp_path / str(speaker) / f"{speaker}-7-{number}.FLAC", tone / 2, 48000)
    (tmp_path / "._junk.wav").write_text("not audio")
    training, validation = Corpus.scan(str(tmp_path)).split(0.2)
    speakers = [{path.parent.name for path in part.files} for part in (training, validation)]
    assert [len(s) for s in speakers] == [4, 1]
    assert not speakers[0] & speakers[1]
    excerpt = training(np.random.default_rng(0), 16000)
    assert np.abs(np.fft.rfft(excerpt)).argmax() == 1000


def test_an_empty_or_missing_folder_is_named(tmp_path):
    for folder in (tmp_path, tmp_path / "missing"):
        with pytest.raises(InputError, match=folder.name):
            Corpus.scan(str(folder))


@given(st.integers(0, 1000))
def test_the_literal_recipe(number):
    scene = make_samplers(paper_literal.get_config().data)[0]((number,), 16000)
    talk = scene.near[np.flatnonzero(scene.near)[0] : np.flatnonzero(scene.near)[-1] + 1]
    assert 8000 <= len(talk) <= 16000
    assert abs(20 * np.log10(rms(talk) / rms(scene.echo))) <= 5.01


def only(*effects, sources=SOURCES):
    config = default.get_config().data.device
    config.chance.update({name: float(name in effects) for name in CHANCES})
    return device_scene(np.random.default_rng(3), 32000, sources, config)


def test_with_every_switch_off_the_echo_is_a_convolution():
    response = np.array([0.0, 1.0, -0.5])
    scene = only(sources=SOURCES._replace(rooms=(lambda rng, samples: response,)))
    expected = np.convolve(scene.ref, response)[:32000]
    np.testing.assert_allclose(scene.echo, expected * rms(scene.echo) / rms(expected), atol=1e-5)
    assert not scene.near.any()


@pytest.mark.parametrize("effect", [name for name in CHANCES if name != "linear_near_music"])
def test_every_switch_changes_the_scene(effect):
    base = (NEEDS.get(effect),)
    without, with_ = only(*base), only(*base, effect)
    assert np.isfinite(with_).all()
    assert not np.allclose(without, with_, atol=1e-5)


def test_linear_scenes_can_have_music_at_the_near_end():
    config = default.get_config().data
    config.device.share, config.linear.double_talk, config.linear.rooms = 0.0, 1.0, ("white",)
    scenes = []
    for chance in (0.0, 1.0):
        config.device.chance.linear_near_music = chance
        scenes.append(make_samplers(config)[0]((1,), 16000))
    np.testing.assert_array_equal(scenes[0].ref, scenes[1].ref)
    assert not np.allclose(scenes[0].near, scenes[1].near, atol=1e-3)


@given(st.integers(0, 10000), st.integers(100, 20000))
def test_built_in_signals_have_the_length_and_level_asked_for(seed, samples):
    for source in (speech_like, music_like):
        signal = source(np.random.default_rng(seed), samples)
        assert signal.shape == (samples,)
        assert rms(signal) == pytest.approx(0.06, rel=0.01)


@given(st.integers(0, 10000))
def test_device_scenes_are_finite_seeded_and_level(seed):
    config = default.get_config().data.device
    a, b = (device_scene(np.random.default_rng(seed), 12345, SOURCES, config) for _ in range(2))
    np.testing.assert_array_equal(a, b)
    assert np.isfinite(a).all()
    assert rms(a.mic) < 0.0601


def test_hosts_make_disjoint_shares_of_one_batch():
    config = smoke.get_config()
    sampler = make_samplers(config.data)[0]
    whole = make_batches(config, sampler)(33)
    shares = [make_batches(config, sampler, host, 2)(33) for host in range(2)]
    np.testing.assert_array_equal(np.concatenate([s.scenes for s in shares], 1), whole.scenes)
    np.testing.assert_array_equal(np.concatenate([s.bins for s in shares]), whole.bins)
    assert len({row.tobytes() for row in whole.scenes.ref}) == 8
