import csv
import sys

import numpy as np
import pytest

from configs.sweeps import smoke
from nkf_jax.errors import InputError
from nkf_jax.files import workdirs
from nkf_jax.training import schema
from nkf_jax.training.phases import phase_config
from nkf_jax.training.recipes import as_config
from nkf_jax.training.sweeps import worker
from nkf_jax.training.sweeps.worker import sweep
from tests.helpers import finish, kill_when, run, start

COMMAND = "-m", "experiments.sweep", "--config=configs/sweeps/smoke.py", "--workdir"


def results(workdir):
    with (workdir / "results.csv").open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_a_killed_sweep_and_a_shared_one_end_the_same(tmp_path):
    shared, killed = tmp_path / "shared", tmp_path / "killed"
    run(*COMMAND, shared, "--index=1")
    assert [row["status"] for row in results(shared)] == ["pending", "done"]
    sweep(smoke.get_config(), shared, 0)
    assert len({row["validation_loss"] for row in results(shared)}) == 2
    assert (shared / "results.png").read_bytes().startswith(b"\x89PNG")

    kill_when((killed / "trial_001" / "checkpoints" / "60").exists, *COMMAND, killed)
    first = (killed / "trial_000" / "weights.npz").stat().st_mtime_ns
    sweep(smoke.get_config(), killed)
    assert (killed / "trial_000" / "weights.npz").stat().st_mtime_ns == first
    assert results(killed) == results(shared)


def test_failed_and_busy_trials_and_a_missing_matplotlib_do_not_stop_the_others(
    tmp_path, monkeypatch
):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    config = smoke.get_config()
    config.grid = (("optimizer.name", ("=1+1", "adam", "adam")),)
    with (
        workdirs.exclusive(tmp_path / "trial_001"),
        pytest.raises(InputError, match=r"\[0\] failed"),
    ):
        sweep(config, tmp_path)
    rows = results(tmp_path)
    assert [row["status"] for row in rows] == ["failed", "pending", "done"]
    assert not (tmp_path / "results.png").exists()
    assert rows[0]["optimizer.name"] == "'=1+1"
    assert "adam or muon" in rows[0]["error"]


def test_grid_random_and_seeds_combine(tmp_path):
    config = smoke.get_config()
    config.random = (("loss.floor", "log_uniform", 1e-6, 1e-3), ("model.taps", "choice", 2, 3))
    config.update(samples=5, seeds=(0, 1))
    spaces = (worker.prepare(config, tmp_path)[1] for _ in range(2))
    plan, again = ([*map(x.overrides, x.fixed)] for x in spaces)
    assert plan == again
    assert len({tuple(trial.values()) for trial in plan}) == 2 * 5 * 2
    assert all(1e-6 <= trial["loss.floor"] <= 1e-3 for trial in plan)


def test_a_misspelt_key_or_bad_index_is_refused(tmp_path):
    config = smoke.get_config()
    with pytest.raises(InputError, match="--index"):
        sweep(config, tmp_path, 2)
    config.grid = (("model.tapz", (1,)),)
    with pytest.raises(InputError, match="tapz"):
        sweep(config, tmp_path)
    config.grid, config.base = (), phase_config(as_config("default"), "voice")
    with pytest.raises(InputError, match="give validation_loss"):
        sweep(config, tmp_path)
    assert not any(tmp_path.iterdir())


def without_training(runs, study):
    return [{"status": "done", "validation_erle": 1.0}]


def test_a_stored_sweep_outlasts_a_new_key_and_refuses_a_changed_one(tmp_path, monkeypatch):
    monkeypatch.setattr(worker, "_train", without_training)
    storage, config = f"sqlite:///{tmp_path}/study.db", smoke.get_config()
    sweep(config, tmp_path / "a" / "run", 0, storage)
    monkeypatch.setitem(schema._BY_TASK["echo"], "added_later", 1)
    assert smoke.get_config().base.added_later == 1
    for host in "ab":
        sweep(smoke.get_config(), tmp_path / host / "run", None, storage)
        assert [row["status"] for row in results(tmp_path / host / "run")] == ["done", "done"]
    config.base.loss.floor = 0.5
    with pytest.raises(InputError, match="different config"):
        sweep(config, tmp_path / "c" / "run", None, storage)


def trained_steps(folder):
    return [record["step"] for record in workdirs.read_records(folder / "metrics.jsonl")]


@pytest.mark.slow
@pytest.mark.parametrize("hosts", ["one", "two"])
def test_two_workers_finish_although_one_is_killed(tmp_path, hosts):
    """Two hosts share only a database, and each has a workdir of the same name."""
    (tmp_path / "sweep.py").write_text("""
from configs.sweeps import smoke
def get_config():
    config = smoke.get_config()
    config.base.update(steps=500, checkpoint_every=100, log_every=100)
    config.update(grace_seconds=6.0)
    return config
""")
    folders = [tmp_path / (name if hosts == "two" else "a") / "run" for name in "ab"]
    flags = [f"--storage=sqlite:///{tmp_path}/study.db"] * (hosts == "two")
    doomed, other = (
        (*COMMAND[:2], f"--config={tmp_path}/sweep.py", "--workdir", x, *flags) for x in folders
    )
    survivor = []

    def in_mid_trial():
        if not survivor and (folders[0] / "trial_000").exists():
            survivor.append(start(*other))
        return (folders[0] / "trial_000" / "checkpoints" / "100").exists()

    try:
        kill_when(in_mid_trial, *doomed)
        assert not (folders[0] / "trial_000" / "result.json").exists()
        log = finish(survivor[0])[1]
    finally:
        for process in survivor:
            process.kill()
    assert [row["status"] for row in results(folders[1])] == ["done", "done"]
    assert log.count("trial 0 of") == log.count("trial 1 of") == 1
    for trial in folders[1].glob("trial_*"):
        assert trained_steps(trial).count(500) == 1


@pytest.mark.slow
def test_a_bayesian_search_closes_in_and_prunes_from_the_curve(tmp_path, monkeypatch):
    def quick_train(runs, study):
        score = -abs(np.log10(runs[0].config.optimizer.learning_rate) + 3)
        return [{"status": "done", "validation_erle": float(score)}]

    config = smoke.get_config()
    config.update(grid=(), search="bayesian", samples=40)
    config.random = (("optimizer.learning_rate", "log_uniform", 1e-7, 1.0),)
    with monkeypatch.context() as patch:
        patch.setattr(worker, "_train", quick_train)
        patch.setitem(sys.modules, "matplotlib.figure", None)
        sweep(config, tmp_path / "search")
    scores = [float(row["validation_erle"]) for row in results(tmp_path / "search")]
    # Drawn at random, the median would be -1.75.
    assert np.median(scores[15:]) > -0.9

    config = smoke.get_config()
    config.update(grid=(("optimizer.learning_rate", (1e-2, 1.5e-2, 1e-6)),), pruner="median")
    sweep(config, tmp_path / "pruned")
    assert [row["status"] for row in results(tmp_path / "pruned")] == ["done", "done", "pruned"]
    assert trained_steps(tmp_path / "pruned" / "trial_002")[-1] == 60
