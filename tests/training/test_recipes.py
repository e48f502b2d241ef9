"""Shipped weights come from the committed recipes."""

import filecmp
import shutil

import pytest
from flax import traverse_util

import nkf_jax
from nkf_jax.files import workdirs
from nkf_jax.training.recipes import RECIPES, as_config
from nkf_jax.training.schema import comparable
from nkf_jax.training.tasks.echo import EchoTask
from nkf_jax.weights import migrate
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
"""On the parameters. The last is held to the file's own settings."""


def what_matters(settings):
    flat = traverse_util.flatten_dict(comparable(settings), sep=".")
    return {key: x for key, x in flat.items() if not workdirs.is_free(key, FOLDERS + NO_EFFECT)}


def is_from(provenance, recipe):
    return what_matters(migrate.stored(provenance["config"])) == what_matters(as_config(recipe))


@pytest.mark.parametrize("name", SHIPPED)
def test_the_recipes_are_those_of_the_weights_provenance(name):
    chains = {
        "default": ["default_final", "default_bass", "default", "default_2"],
        "realtime": ["realtime_final", "realtime", "realtime_2"],
    }
    stages = chains.get(name, [name])
    link = {"provenance": load_model(name).provenance}
    assert load_model(name).config == EchoTask(as_config(stages[0])).exported({}, {}).config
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
    link = {"provenance": load_model(name, denoise=True).provenance}
    for recipe in stages:
        assert is_from(link["provenance"]["denoiser"], recipe)
        link = link["provenance"]["denoiser"].get("init_from")
    assert link is None


@pytest.mark.parametrize("name", RECIPES)
def test_no_curriculum_has_a_stage_that_repeats_the_one_before(name):
    config = as_config(name)
    assert comparable(config)["curriculum"]["start"] == list(config.curriculum.start)


def test_a_workdir_of_another_recipe_is_refused_with_the_way_to_go_on(tmp_path):
    workdir = shutil.copytree(FIXTURES / "format-1", tmp_path / "run")
    with pytest.raises(ValueError, match=r"different config.*give this one as the config"):
        nkf_jax.train({"base": workdir, "seed": 1}, workdir)
    assert filecmp.cmp(workdir / "config.json", FIXTURES / "format-1" / "config.json", False)
