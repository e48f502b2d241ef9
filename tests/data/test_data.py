import numpy as np
import pytest
import scipy.signal
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from configs import default, paper_literal, smoke
from nkf_jax.data import rooms, simulator, talkers
from nkf_jax.data.corpus import Corpus
from nkf_jax.data.misalignment import as_heard_live
from nkf_jax.data.sampler import make_samplers
from nkf_jax.data.scenes import make_scene
from nkf_jax.data.simulator import Draw, Sources, device_scene
from nkf_jax.data.synthetic import coloured_noise, music_like, speech_like
from nkf_jax.data.tracked import as_tracked
from nkf_jax.dsp.signals import rms
from nkf_jax.errors import InputError
from nkf_jax.training.batches import Batches
from nkf_jax.training.phases import phase_config
from nkf_jax.training.schema import completed
from nkf_jax.training.tasks.echo import EchoTask
from tests.helpers import in_room, ratio, speech

SOURCES = Sources(
    lambda rng, samples: speech_like(rng, samples)[::-1],
    coloured_noise,
    speech_like,
    (rooms.decaying,),
    sounds=coloured_noise,
)
CHANCES = default.get_config().data.device.chance
NEEDS = {
    "recorded_music": "far_music",
    "recorded_noise": "noise",
    "noise_colour": "noise",
    "missed_delay": "leftover_delay",
    "carried": "movement",
    "flawless": "saturation",
    "faint_talker": "near_talker",
    "short_words": "near_talker",
    "returned_voice": "near_talker",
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
    scene = make_samplers(completed(paper_literal.get_config()).data)[0]((number,), 16000)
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
def test_every_switch_changes_the_scene(effect, monkeypatch):
    happens = simulator.Draw.happens

    def reseeding(draw, name):
        """So that an effect which only uses up random numbers changes nothing."""
        draw.rng.bit_generator.state = np.random.PCG64([4, *name.encode()]).state
        return happens(draw, name)

    def shapes(*effects):
        ref, echo, near, *_ = only(NEEDS.get(effect), *effects)
        return [ref / rms(ref), echo / 0.06, near / 0.06]

    monkeypatch.setattr(simulator.Draw, "happens", reseeding)
    without, with_ = shapes(), shapes(effect)
    assert np.isfinite(with_).all()
    assert max(rms(a - b) for a, b in zip(without, with_, strict=True)) > 1e-3
    if effect == "limiter":
        monkeypatch.setattr(
            simulator.effects, "compression", lambda rng, signal: signal + 0 * rng.random()
        )
        np.testing.assert_allclose(shapes(effect), without, atol=1e-5)


def test_a_stereo_echo_holds_both_channels():
    config = default.get_config().data.device
    config.chance.update(dict.fromkeys(CHANCES, 0.0))
    sources = SOURCES._replace(rooms=(lambda rng, samples: np.ones(1),))
    for seed in range(6):
        scene = device_scene(np.random.default_rng(seed), 16000, sources, config, channels=2)
        assert np.corrcoef(scene.ref.sum(axis=0), scene.echo)[0, 1] > 0.9999


@given(st.integers(0, 10000))
def test_a_live_scene_is_misaligned_until_its_verdict(seed):
    ramp = np.arange(1, 64001, dtype=np.float32)
    config = default.get_config().data.live
    config.update(share=1.0, first_verdict=1.0, jump=0.0, wrong_delay=0.0)
    scene, cues = as_heard_live(
        np.random.default_rng(seed), make_scene(ramp, ramp, 0 * ramp), 256, config
    )
    estimate = np.flatnonzero(cues.moved)[-1]
    assert scene.ref[0] > 160
    np.testing.assert_array_equal(scene.ref[256 * estimate :], ramp[256 * estimate :])
    assert cues.delay_uncertain[:estimate].any()
    assert not cues.delay_uncertain[estimate:].any()


def test_linear_scenes_can_have_music_at_the_near_end():
    config = default.get_config().data
    config.device.share, config.linear.double_talk, config.linear.rooms = 1e-9, 1.0, ("white",)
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
    np.testing.assert_array_equal(a[:4], b[:4])
    assert np.isfinite(a[:4]).all()
    assert rms(a.mic) < 0.0601


def test_hosts_make_disjoint_shares_of_one_batch():
    config = completed(smoke.get_config())
    task, sampler = EchoTask(config), make_samplers(config.data)[0]
    whole = Batches(task, sampler)(33).scenes
    shares = [Batches(task, sampler, host, 2)(33).scenes for host in range(2)]
    np.testing.assert_array_equal(np.concatenate([s.echo for s in shares]), whole.echo)
    np.testing.assert_array_equal(np.concatenate([s.bins for s in shares]), whole.bins)
    assert len({row.tobytes() for row in whole.ref}) == 8


@pytest.mark.parametrize("channels", [1, 2])
def test_the_real_tracker_aligns_a_scene_and_says_when_it_could_not_yet(channels):
    config, ref = default.get_config().data.live, speech(0, 5)
    config.jump = 0.0
    made = make_scene(np.stack([ref] * channels).squeeze(), in_room(ref, 0), 0 * ref)
    scene, cues = as_tracked(np.random.default_rng(0), made, 256, config)
    aligned = np.atleast_2d(scene.ref)[0, 32000:79000]
    lag = np.argmax(scipy.signal.correlate(scene.echo[32000:79000], aligned)) - len(aligned) + 1
    assert 0 < lag < 100
    assert cues.delay_uncertain[:40].any() and not cues.delay_uncertain[100:].any()  # noqa: PT018
    assert cues.moved.any()


@pytest.mark.parametrize("phase", ["voice", "noise", "isolate"])
def test_noisy_scenes_are_finite_and_say_when_even_a_soft_voice_talks(phase):
    sampler = make_samplers(phase_config(default.get_config(), phase).data)[0]
    for number in range(25):
        scene = sampler((number,), 48000)
        assert all(np.isfinite(x).all() for x in scene)
        assert scene.talking.any() == scene.voice.any()
        assert np.sum(scene.voice[~scene.talking] ** 2) <= 0.02 * np.sum(scene.voice**2)


def test_a_talker_is_placed_at_the_asked_share_of_direct_sound():
    data = phase_config(default.get_config(), "isolate").data
    draw = Draw(np.random.default_rng(0), 8000, make_samplers(data)[0].device_sources, data.noisy)
    for decibels in (-8, 15):
        response = talkers.placed(draw, np.eye(1, 8000)[0], (decibels, decibels))
        early = np.argmax(abs(response) > 0.5 * abs(response).max()) + 40
        assert ratio(response[:early], response[early:]) == pytest.approx(decibels, abs=1)
