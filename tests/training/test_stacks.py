"""Trials that train as one program, the commands, and the devices."""

import shutil

import jax
import numpy as np
import pytest

import nkf_jax
from nkf_jax.cli import main
from nkf_jax.files import workdirs
from nkf_jax.training import devices
from nkf_jax.training.recipes import as_config
from nkf_jax.training.stacks import program_of
from nkf_jax.training.sweeps import worker
from tests.helpers import curve, run
from tests.training.test_sweep import results

BASE = {
    "base": "smoke", "steps": 20, "log_every": 1, "checkpoint_every": 10, "validation.every": 10,
    "validation.scenes": 2, "optimizer.learning_rate": 1e-3,
}  # fmt: skip
VARIANTS = (
    {},
    {"seed": 1, "loss.floor": 1e-3},
    {"optimizer.learning_rate": 1e30},
    {"optimizer.learning_rate": 2e-3, "optimizer.clip_norm": 0.1},
)
SWEEP = {"base": BASE, "variants": tuple({"seed": 0} | x for x in VARIANTS), "stack": 4}


def losses(workdir, number):
    return list(curve(workdir / f"trial_{number:03d}", "loss").values())


def sweep_of_which_one_diverges(config, workdir):
    with pytest.raises(ValueError, match=r"trials \[2\] failed"):
        nkf_jax.sweep(config, workdir)


@pytest.fixture(scope="module")
def stacked(tmp_path_factory):
    sweep_of_which_one_diverges(SWEEP, workdir := tmp_path_factory.mktemp("stack"))
    return workdir


def test_only_seeds_of_the_weights_and_numbers_may_differ_in_a_stack():
    def program(**changes):
        return program_of(as_config({"base": "smoke", "data.seed": 0, **changes}))

    assert program() == program(**{"seed": 3, "loss.floor": 0.1, "optimizer.learning_rate": 1.0})
    for change in ({"model.taps": 2}, {"data.seed": 1}, {"optimizer.weight_decay": 0.1}):
        assert program(**change) != program()


@pytest.mark.slow
def test_a_stacked_trial_trains_as_it_does_alone_though_another_diverges(stacked, tmp_path):
    nkf_jax.train(stacked / "trial_001", tmp_path / "trial_001")
    np.testing.assert_allclose(losses(stacked, 1), losses(tmp_path, 1), rtol=1e-3)
    both = (curve(x / "trial_001", "validation_loss") for x in (stacked, tmp_path))
    np.testing.assert_allclose(*(list(x.values()) for x in both), rtol=1e-3)
    assert curve(stacked / "trial_002", "skipped_steps")[20] > 0
    assert len({losses(stacked, n)[-1] for n in (0, 1, 3)}) == 3
    assert [row["status"] for row in results(stacked)] == ["done", "done", "failed", "done"]


@pytest.mark.slow
def test_a_stack_that_was_killed_between_two_saves_ends_the_same(stacked, tmp_path):
    ignored = shutil.ignore_patterns("study.log", "result.json")
    killed = shutil.copytree(stacked, tmp_path / "killed", ignore=ignored)
    shutil.rmtree(killed / "trial_003")
    shutil.rmtree(killed / "trial_001" / "checkpoints" / "20")
    sweep_of_which_one_diverges(killed, killed)
    assert [losses(killed, n) for n in range(4)] == [losses(stacked, n) for n in range(4)]
    assert results(killed) == results(stacked)


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 4])
def test_a_stack_is_the_same_in_generated_c_and_over_several_devices(stacked, tmp_path, count):
    config = SWEEP | {"base": BASE | {"backend": "auto"}}
    script = f"import nkf_jax; nkf_jax.sweep({config!r}, {str(tmp_path)!r})"
    log = run("-c", script, env={"JAX_NUM_CPU_DEVICES": str(count)}, status=1)[1]
    assert f"{count} × cpu" in log
    assert "on JAX" not in log
    np.testing.assert_allclose(losses(tmp_path, 3), losses(stacked, 3), rtol=1e-3)


@pytest.mark.slow
def test_one_trial_of_a_stack_is_pruned_and_the_others_go_on(tmp_path):
    grid = (("optimizer.learning_rate", (1e-3, 2e-3, 1e-6, 1e-2)),)
    nkf_jax.sweep({"base": "smoke", "grid": grid, "pruner": "median", "stack": 2}, tmp_path)
    assert [row["status"] for row in results(tmp_path)][:3] == ["done", "done", "pruned"]
    assert (
        max(curve(tmp_path / "trial_002", "loss"))
        == 60
        < max(curve(tmp_path / "trial_003", "loss"))
    )


@pytest.mark.slow
def test_twelve_scenes_train_on_eight_devices_as_on_one(tmp_path):
    flags = "--config=smoke", "--config.steps=2", "--config.curriculum.scenes=(12,)"
    for count in "18":
        env = {"JAX_NUM_CPU_DEVICES": count}
        log = run("-m", "nkf_jax", "train", *flags, f"--workdir={tmp_path}/{count}", env=env)[1]
    assert "over 6 of the devices" in log
    assert curve(tmp_path / "8", "loss") == pytest.approx(curve(tmp_path / "1", "loss"), rel=1e-3)


@pytest.mark.slow
def test_a_dry_run_gives_the_cost_and_writes_nothing(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["sweep", "--config=smoke", "--config.seeds=(0,1)", "--dry-run"]) == 0
    printed = capsys.readouterr()
    assert "5,302" in printed.out
    assert "hours for 4 trials" in printed.out
    assert "devices: 1 × cpu" in printed.err
    assert not any(tmp_path.iterdir())


def test_a_worker_with_a_gpu_that_it_cannot_use_claims_no_trial(tmp_path, monkeypatch):
    (tmp_path / "nvidia0").touch()
    monkeypatch.setitem(devices._NODES, "GPU", f"{tmp_path}/nvidia[0-9]")
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    jax.local_devices()
    jax.config.update("jax_platforms", None)
    try:
        with pytest.raises(ValueError, match="a GPU that JAX cannot use"):
            nkf_jax.sweep("smoke", tmp_path / "run")
    finally:
        jax.config.update("jax_platforms", "cpu")
    assert [x.name for x in (tmp_path / "run").iterdir()] == [workdirs.CONFIG_NAME]
    assert worker.os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"
