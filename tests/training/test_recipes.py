"""Shipped weights come from the committed recipes."""

import filecmp
import shutil

import pytest
from flax import traverse_util

import nkf_jax
from nkf_jax.files import workdirs
from nkf_jax.training.phases import candidates, phase_config
from nkf_jax.training.recipes import RECIPES, as_config
from nkf_jax.training.schema import comparable
from nkf_jax.training.tasks.echo import EchoTask
from nkf_jax.weights import migrate
from nkf_jax.weights.find import SHIPPED, find_model
from nkf_jax.weights.load import as_stored, load_model
from tests.helpers import FIXTURES

FOLDERS = (
    "data.root", "data.speech", "data.voices", "data.device.music", "data.device.noise",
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


THIRD_GENERATION = "default-3", "realtime-3"
"""Their chains of runs are in the history, at 9764611."""


@pytest.mark.parametrize("name", [x for x in SHIPPED if x not in THIRD_GENERATION])
def test_one_recipe_made_the_weights_from_random_ones(name):
    model, config = as_stored(find_model(name)), as_config(name)
    last = phase_config(config, "settle") if config.phases else config
    done = dict(model.provenance.get("phases", {}))
    chosen = done.pop("tune")["chosen"] if config.phases else {}
    assert all(x in candidates(config, "tune")[key] for key, x in chosen.items())
    assert load_model(name).config == EchoTask(last).exported({}, {}).config | chosen
    assert is_from(model.provenance, name)
    assert "init_from" not in model.provenance
    steps = {phase: phase_config(config, phase).steps for phase in {*config.phases} - {"tune"}}
    assert {k: x["step"] for k, x in done.items()} == steps


def test_the_accelerator_s_recipe_makes_the_default_model():
    ours, usual = as_config("accelerator"), as_config("default")
    assert (ours.model, ours.phases) == (usual.model, usual.phases)
    for name in ours.phases:
        assert phase_config(ours, name).model == phase_config(usual, name).model


@pytest.mark.parametrize("name", RECIPES)
def test_no_curriculum_has_a_stage_that_repeats_the_one_before(name):
    config = as_config(name)
    assert comparable(config)["curriculum"]["start"] == list(config.curriculum.start)


@pytest.mark.parametrize("name", RECIPES)
def test_no_recipe_lets_layers_start_afresh(name):
    assert as_config(name).init_strict


def test_a_workdir_of_another_recipe_is_refused_with_the_way_to_go_on(tmp_path):
    workdir = shutil.copytree(FIXTURES / "format-1", tmp_path / "run")
    with pytest.raises(ValueError, match=r"different config.*give this one as the config"):
        nkf_jax.train({"base": workdir, "seed": 1}, workdir)
    assert filecmp.cmp(workdir / "config.json", FIXTURES / "format-1" / "config.json", False)
