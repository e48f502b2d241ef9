"""Shipped weights come from the committed recipes, and older runs resume from those recipes."""

import shutil

import pytest
from flax import traverse_util

import nkf_jax
from nkf_jax.files import workdirs
from nkf_jax.training import versions
from nkf_jax.training.defaults import completed, exported_model, with_defaults
from nkf_jax.training.recipes import as_config
from nkf_jax.weights.find import SHIPPED
from nkf_jax.weights.load import load_model
from tests.helpers import FIXTURES

FOLDERS = (
    "data.speech", "data.voices", "data.device.music", "data.device.noise",
    "data.device.measured_rooms", "data.device.sounds",
)  # fmt: skip
NO_EFFECT = (
    "backend", "distributed", "config_version", "checkpoint_every", "log_every", "after_training",
)  # fmt: skip
"""On the parameters. `exported_model` holds the last of them to the file's settings."""


def what_matters(settings):
    flat = traverse_util.flatten_dict(with_defaults(settings), sep=".")
    return {key: x for key, x in flat.items() if not workdirs.is_free(key, FOLDERS + NO_EFFECT)}


def is_from(provenance, recipe):
    return what_matters(provenance["config"]) == what_matters(workdirs.plain(as_config(recipe)))


@pytest.mark.parametrize("name", SHIPPED)
def test_the_recipes_are_those_of_the_weights_provenance(name):
    chains = {
        "default": ["default_final", "default_bass", "default", "default_2"],
        "realtime": ["realtime_final", "realtime", "realtime_2"],
    }
    stages = chains.get(name, [name])
    link = {"provenance": load_model(name).provenance}
    assert load_model(name).config == exported_model(as_config(stages[0]))
    for recipe in stages:
        assert is_from(link["provenance"], recipe)
        link = link["provenance"].get("init_from")
    assert link is None


@pytest.mark.parametrize(
    ("name", "stages"),
    [
        ("default", ["denoiser_final", "denoiser"]),
        ("realtime", ["denoiser_realtime_final", "denoiser_realtime"]),
    ],
)
def test_a_denoiser_s_recipes_are_those_of_its_provenance(name, stages):
    link = {"provenance": load_model(name, denoise=1.0).provenance}
    for recipe in stages:
        assert is_from(link["provenance"]["denoiser"], recipe)
        link = link["provenance"]["denoiser"].get("init_from")
    assert link is None


def stored(name, version):
    settings = workdirs.plain(completed(as_config(name)))
    settings["data"]["speech"] = "mine"
    return settings | {"config_version": version}


def given(name, **changes):
    return completed(as_config({"base": name, "data.speech": "mine", **changes}))


def test_a_run_goes_on_with_the_recipe_that_its_name_had_then():
    old = versions.as_begun(given("default"), stored("default_1", 1))
    assert (old.model.generation, old.steps, old.data.speech) == (1, 16000, "mine")
    assert versions.as_begun(given("default", steps=17), stored("default_1", 1)).steps == 17


def test_no_other_run_is_mistaken_for_one():
    # In the second release, these were two recipes.
    unversioned = stored("default_1", 2)
    del unversioned["config_version"]
    assert versions.as_begun(given("default"), unversioned) is None
    assert versions.as_begun(given("default"), stored("default_1", versions.CURRENT)) is None
    assert versions.as_begun(given("realtime"), stored("default_1", 1)) is None
    assert versions.as_begun(given("default", seed=1), stored("default_1", 1)) is None


def test_the_first_releases_smoke_run_resumes_from_todays_config(tmp_path):
    path = shutil.copytree(FIXTURES / "format-1", tmp_path / "run") / "config.json"
    then = workdirs.read_json(path)
    then["data"]["linear"]["level_db"] = [-20.0, -14.0]
    workdirs.write_json(path, then)
    config = {"base": "smoke", "steps": 60, "validation": then["validation"]}
    for _ in range(2):
        nkf_jax.train(config, path.parent)
        assert workdirs.read_json(path) == with_defaults(then) | {"config_version": 1}
    with pytest.raises(ValueError, match="different config"):
        nkf_jax.train(config | {"seed": 1}, path.parent)
