"""What users stored with each release opens, sounds the same, and resumes."""

import csv
import shutil

import jax
import numpy as np
import pytest

import nkf_jax
from nkf_jax.files import workdirs
from nkf_jax.training.recipes import as_config
from nkf_jax.training.sweeps.worker import sweep
from nkf_jax.weights.load import load_model
from tests.helpers import FIXTURES, curve, scene

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("weights", "output", "step"),
    [
        ("format-1", "format-1-output.npy", 60),
        ("format-1-default.npz", "format-1-default.npy", 16000),
    ],
)
def test_the_first_release_s_weights_sound_the_same(weights, output, step):
    assert load_model(FIXTURES / weights).provenance["step"] == step
    ref, echo, near, *_ = scene(1)
    out = nkf_jax.cancel(ref / 4, (echo + near) / 4, model=FIXTURES / weights, delay=0)
    np.testing.assert_allclose(out[::50], np.load(FIXTURES / output), atol=1e-4)


@pytest.mark.parametrize(
    ("name", "channels"), [("default", 1), ("default", 2), ("realtime", 1), ("meta-af", 1)]
)
def test_the_second_release_s_weights_sound_the_same(name, channels):
    (ref, echo, near, *_), release = scene(2), FIXTURES / "release-2"
    ref = np.stack([ref, ref[::-1]][:channels], axis=1)
    out = nkf_jax.cancel(ref, echo + near, model=release / f"{name}.npz", delay=0)
    np.testing.assert_allclose(out[::50], np.load(release / f"{name}-{channels}.npy"), atol=2e-4)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("format-1", 0.05),
        pytest.param("release-1/workdir", 0.01, marks=slow),
        pytest.param("release-2/workdir", 0.1, marks=slow),
        pytest.param("release-2-program/workdir", 0.1, marks=slow),
        pytest.param("release-3/workdir", 0.1, marks=slow),
        pytest.param("release-3/denoiser", 0.1, marks=slow),
    ],
)
def test_a_workdir_opens_whole_and_resumes_as_its_own_config(tmp_path, name, change):
    stored, part = FIXTURES / name, "denoiser" * ("denoiser" in name)
    workdir = shutil.copytree(stored, tmp_path / "run", ignore=shutil.ignore_patterns("*.npz"))
    nkf_jax.train(workdir, workdir)
    then, now = (load_model(x, part) for x in (stored, workdir))
    assert now.config == then.config
    jax.tree.map(np.testing.assert_array_equal, now.params, then.params)

    last = max(curve(stored, "validation_loss"))
    nkf_jax.train({"base": workdir, "steps": last + 1}, workdir)
    loss = curve(workdir, "validation_loss")
    assert loss[last + 1] == pytest.approx(loss[last], rel=change)
    assert loss[last + 1] != loss[last]


def test_the_third_release_s_policy_and_idle_key_are_migrated():
    for stored in ("workdir", "workdir/weights.npz"):
        config = as_config(FIXTURES / "release-3" / stored)
        assert config.model.pipeline.rest_after_seconds == 2
        assert "generation" not in config.model
        assert "init_form" not in config


def rows(workdir):
    with (workdir / "results.csv").open(newline="") as file:
        return list(csv.DictReader(file))


@slow
@pytest.mark.parametrize("name", ["release-2-program", "release-3"])
def test_a_sweep_goes_on_with_the_trials_that_it_had_planned(tmp_path, name):
    workdir = shutil.copytree(FIXTURES / name, tmp_path / name) / "sweep"
    storage = f"sqlite:///{workdir.parent}/study.db" if name == "release-3" else None
    sweep(as_config(workdir), workdir, storage=storage)
    (done, pending), now = rows(FIXTURES / name / "sweep"), rows(workdir)
    assert now[0] == done
    assert now[1].items() >= {k: x for k, x in (pending | {"status": "done"}).items() if x}.items()
    assert workdirs.read_json(workdir / "config.json") == workdirs.read_json(
        FIXTURES / name / "sweep" / "config.json"
    )
