"""Training from other weights, on recordings, and on scenes made in other processes."""

import contextlib
import json
import shutil

import jax
import numpy as np
import pytest
import soundfile

import nkf_jax
from nkf_jax.data.recorded import find_delay
from nkf_jax.data.sampler import make_samplers
from nkf_jax.training.batches import Batches
from nkf_jax.training.parents import Parents
from nkf_jax.training.recipes import as_config
from nkf_jax.training.schema import completed
from nkf_jax.training.tasks.echo import EchoTask
from nkf_jax.weights import archive
from nkf_jax.weights.find import find_model
from nkf_jax.weights.load import load_model
from tests.helpers import FIXTURES, curve, in_room, run, scene

SHORT = {"base": "smoke", "steps": 2, "validation.scenes": 2}


def config_with(**changes):
    return completed(as_config(SHORT | changes))


def test_a_run_starts_from_a_model_records_that_and_resumes_without_it(tmp_path):
    source = shutil.copy(find_model("paper").name, tmp_path / "source.npz")
    config = SHORT | {"init_from": source, "optimizer.learning_rate": 1e-6}
    nkf_jax.train(config, tmp_path / "run")
    source.unlink()
    nkf_jax.train(config | {"steps": 3}, tmp_path / "run")
    tuned, paper = load_model(tmp_path / "run"), load_model("paper")
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, atol=1e-4), tuned.params, paper.params
    )
    assert tuned.provenance["init_from"]["provenance"] == archive._shareable(paper.provenance)
    assert str(tmp_path) not in str(tuned.provenance)
    assert curve(tmp_path / "run", "validation_erle")[0] > 3


def test_a_finished_run_can_be_blended_with_its_start_and_back(tmp_path):
    config = SHORT | {"init_from": "paper", "optimizer.warmup_steps": 0}
    made = []
    for share in (0.0, 0.25, 0.0):
        nkf_jax.train(config | {"blend.model": "paper", "blend.share": share}, tmp_path)
        made.append(jax.tree.leaves(load_model(tmp_path).params))
    start = jax.tree.leaves(load_model("paper").params)
    for own, blended, again, first in zip(*made, start, strict=True):
        assert not np.array_equal(own, first)
        np.testing.assert_allclose(blended - own, (first - own) / 4, atol=1e-6)
        np.testing.assert_array_equal(again, own)
    with pytest.raises(ValueError, match=r"blend\.model: default does not fit"):
        nkf_jax.train(config | {"blend.model": "default", "blend.share": 0.5}, tmp_path)


def test_a_finished_run_keeps_its_weights_when_its_parent_s_name_means_others(tmp_path):
    parent, model = tmp_path / "parent.npz", nkf_jax.load("paper")
    model.save(model.params, parent)
    config = SHORT | {"blend.model": parent, "blend.share": 0.5}
    nkf_jax.train(config, tmp_path / "run")
    first = load_model(tmp_path / "run").params
    model.save(jax.tree.map(np.zeros_like, model.params), parent)
    for share in (0.25, 0.5):
        nkf_jax.train(config | {"blend.share": share}, tmp_path / "run")
    jax.tree.map(np.testing.assert_array_equal, load_model(tmp_path / "run").params, first)


@pytest.mark.parametrize(
    ("version", "stored", "meant"),
    [(3, "default", "default-3"), (3, "default-2", "default"), (4, "default", "default")],
)
def test_a_released_run_goes_on_with_the_parent_of_its_release(tmp_path, version, stored, meant):
    earlier = {"config_version": version, "model": {}, "blend": {"model": stored}}
    (tmp_path / "config.json").write_text(json.dumps(earlier))
    parents = Parents(config_with(**{"blend.model": "default"}), tmp_path, True, {})
    found = parents.model("blend.model").params
    jax.tree.map(np.testing.assert_array_equal, found, load_model(meant).params)


def test_a_sweep_s_later_trials_start_from_the_parent_of_its_first(tmp_path):
    parent = shutil.copy(find_model("paper").name, tmp_path / "parent.npz")
    config = config_with(init_from=str(parent))
    for trial in "ab":
        parents = Parents(config, tmp_path / trial, False, {}, tmp_path)
        found = parents.model("init_from").params
        jax.tree.map(np.testing.assert_array_equal, found, load_model("paper").params)
        parents.keep()
        shutil.copy(find_model("paper-literal").name, parent)


def test_a_released_sweep_goes_on_with_the_parent_of_its_release(tmp_path):
    sweep = FIXTURES / "release-3" / "sweep"
    parents = Parents(config_with(init_from="default"), tmp_path, False, {}, sweep)
    found = parents.model("init_from").params
    jax.tree.map(np.testing.assert_array_equal, found, load_model("default-3").params)


@pytest.mark.slow
def test_a_denoiser_s_run_keeps_the_canceller_that_it_began_with(tmp_path):
    parent = shutil.copy(find_model("paper").name, tmp_path / "parent.npz")
    config = {"base": FIXTURES / "release-3" / "denoiser", "data.canceller": parent}
    nkf_jax.train(config, tmp_path / "run")
    shutil.copy(find_model("paper-literal").name, parent)
    (tmp_path / "run" / "weights.npz").unlink()
    nkf_jax.train(config | {"steps": 3}, tmp_path / "run")
    kept, paper = (load_model(x).params for x in (tmp_path / "run", "paper"))
    jax.tree.map(np.testing.assert_array_equal, kept, paper)


def test_weights_that_do_not_fit_are_refused_unless_that_is_allowed(tmp_path):
    config = SHORT | {"init_from": "paper", "model.network.hidden": 4}
    with pytest.raises(ValueError, match=r"init_from: paper does not fit.*gru_0"):
        nkf_jax.train(config, tmp_path / "run")
    assert not (tmp_path / "run").exists()
    with pytest.warns(UserWarning, match="start afresh"):
        nkf_jax.train(config | {"init_strict": False}, tmp_path / "run")


def test_weights_that_a_run_did_not_write_are_never_overwritten(tmp_path):
    theirs, path = find_model("paper").data, tmp_path / "weights.npz"
    for _ in ("in a new workdir", "in one with checkpoints"):
        path.write_bytes(theirs)
        with pytest.raises(ValueError, match="would be overwritten"):
            nkf_jax.train(SHORT, tmp_path)
        assert path.read_bytes() == theirs
        path.unlink()
        nkf_jax.train(SHORT, tmp_path)
    shutil.rmtree(tmp_path / "checkpoints")
    with pytest.raises(ValueError, match="would be overwritten"):
        nkf_jax.train(SHORT, tmp_path)


@pytest.mark.parametrize(
    ("key", "nearest"),
    [
        ("init_form", "init_from"),
        ("model.tapz", "taps"),
        ("loss.flor", "loss.floor"),
        ("data.device.chance.ratle", "chance.rattle"),
        ("optimizer.learnig_rate", "learning_rate"),
    ],
)
def test_an_unknown_key_is_refused_and_told_its_nearest(tmp_path, key, nearest):
    with pytest.raises(ValueError, match=f"{key.removeprefix('model.')} is unknown.*{nearest}"):
        nkf_jax.train(SHORT | {key: 0.1}, tmp_path / "run")
    assert not (tmp_path / "run").exists()


def write_pairs(folder, delays):
    folder.mkdir()
    for number, delay in enumerate(delays):
        ref = scene(17, number).ref
        # A buffer slips half way.
        echo = np.r_[in_room(ref, delay)[:136000], in_room(ref, delay + 40)[136000:]]
        soundfile.write(folder / f"{number}_lpb.wav", ref, 16000)
        soundfile.write(folder / f"{number}_mic.wav", echo, 16000)


def test_far_end_pairs_are_aligned_and_given_a_talker(tmp_path):
    write_pairs(tmp_path / "pairs", (300, -2000))
    shutil.copy(tmp_path / "pairs" / "0_mic.wav", tmp_path / "pairs" / "a_doubletalk_mic.wav")
    config = config_with(**{"data.recorded": {"folder": str(tmp_path / "pairs"), "share": 1.0}})
    scenes = [make_samplers(config.data)[0]((n,), 16000) for n in range(12)]
    delays = [find_delay(s.ref, s.echo, 8000) for s in scenes if s.ref.std() > 0.01]
    assert len(delays) > 8
    assert all(40 <= delay <= 140 for delay in delays)
    assert sum(s.near.any() for s in scenes) > 5


def test_the_challenges_synthetic_layout_keeps_its_own_near_end(tmp_path):
    ref, _, near, *_ = scene(2)
    echo = in_room(ref, 100)
    roles = {
        "farend_speech": ref,
        "echo": echo,
        "nearend_speech": 3 * near,
        "nearend_mic": echo + near,
    }
    for role, signal in roles.items():
        (tmp_path / role).mkdir()
        soundfile.write(tmp_path / role / f"{role}_fileid_0.wav", signal, 16000, "FLOAT")
    config = config_with(**{"data.recorded": {"folder": str(tmp_path), "share": 1.0}})
    made = make_samplers(config.data)[0]((0,), 28800)
    np.testing.assert_allclose(
        made.near / made.echo.std(), near[:28800] / echo[:28800].std(), atol=1e-3
    )
    with pytest.warns(UserWarning, match=r"data\.recorded\.folder"):
        make_samplers(config_with(**{"data.speech": str(tmp_path)}).data)


@pytest.mark.slow
def test_one_command_goes_from_recordings_to_c(tmp_path):
    write_pairs(tmp_path / "pairs", (120,))
    settings = "steps=2", "validation.scenes=1", f"data.recorded.folder={tmp_path}/pairs"
    flags = "--config=configs/adapt.py:realtime", f"--workdir={tmp_path}/run"
    run("-m", "experiments.adapt", *flags, *(f"--config.{x}" for x in settings))
    assert load_model(tmp_path / "run").config == load_model("realtime").config
    assert "#define NKF_LATENCY 319" in (tmp_path / "run" / "c" / "nkf.h").read_text()


@pytest.mark.slow
def test_workers_and_a_small_cache_leave_every_batch_as_it_is():
    def own(rng, samples):
        return nkf_jax.Scene(*rng.standard_normal((3, samples)))

    def batches(scenes, **changes):
        data = {"reuse": 2, "pool": 2} | changes
        config = config_with(**{f"data.{key}": x for key, x in data.items()})
        sampler = make_samplers(config.data, (scenes, None))[0]
        with contextlib.closing(Batches(EchoTask(config), sampler)) as make:
            made = [make(step) for step in range(12)]
            assert make.examples.bytes <= config.data.cache_megabytes * 10**6
            return made, make.examples.bytes

    for scenes in (None, own):
        plain, kept = batches(scenes)
        assert kept <= 8 * 2 * 4000 * 12
        for changes in ({"workers": 2}, {"cache_megabytes": 0.2}):
            jax.tree.map(np.testing.assert_array_equal, batches(scenes, **changes)[0], plain)


@pytest.mark.parametrize(
    ("scenes", "message"),
    [
        (3, "must be a function"),
        (lambda rng, n: np.zeros((3, n)), r"nkf_jax\.Scene"),
        (lambda rng, n: nkf_jax.Scene(*np.zeros((3, 9))), "ref has shape"),
        (lambda rng, n: nkf_jax.Scene(*np.full((3, n), np.nan)), "finite"),
    ],
)
def test_bad_scenes_are_named_before_anything_is_written(tmp_path, scenes, message):
    with pytest.raises(ValueError, match=message):
        nkf_jax.train(SHORT, tmp_path / "run", scenes)
    assert not (tmp_path / "run").exists()
