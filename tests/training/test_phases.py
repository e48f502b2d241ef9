"""One command trains a canceller, and then its other parts behind that same canceller."""

import jax
import numpy as np
import pytest

import nkf_jax
from configs import base
from nkf_jax.files.workdirs import read_json
from nkf_jax.training import choosing
from nkf_jax.training.phases import phase_config
from nkf_jax.training.recipes import as_config, changed
from nkf_jax.weights.find import find_model
from nkf_jax.weights.load import as_stored, load_model
from tests.helpers import curve, kill_when, scene


def tiny():
    """All phases, behind the smoke config's model."""
    sizes = {"bands": 16, "group": 4, "hidden": 4, "spectrum_hidden": 4}
    denoiser = base.denoising(0.5, sizes)
    denoiser["loss"]["compression"] = 0.3
    phase = {
        "settle": {"share": 0.5, "optimizer": {"learning_rate": 1e-3}},
        "voice": base.detecting(0.5, 0.032),
        "noise": denoiser,
        "isolate": base.isolating(0.5, denoiser),
    }
    changes = {"steps": 8, "validation.scenes": 1, "phases": tuple(phase), "phase": phase}
    for name in list(phase)[1:]:
        stages = len(phase[name]["curriculum"]["start"])
        small = {
            "curriculum.seconds": (0.64,) * stages, "curriculum.scenes": (2,) * stages,
            "data.pool": 1,
            "validation.scenes": 1, "validation.seconds": 0.64, "optimizer.warmup_steps": 0,
            "optimizer.updates_per_step": 2,
            "data.device": base.call_scenes()["device"], "data.live.tracked": 0.0,
        }  # fmt: skip
        changes |= {f"phase.{name}.{key}": x for key, x in small.items()}
    return changed(as_config("smoke"), changes)


def test_a_phase_inherits_the_data_and_its_share_of_the_steps():
    config = as_config({"base": "default", "steps": 1000, "data.root": "here", "model.hidden": 5})
    settle, noise = (phase_config(config, name) for name in ("settle", "noise"))
    assert (settle.model.hidden, settle.loss.floor) == (5, config.loss.floor)
    assert (noise.data.root, noise.steps) == ("here", 1000 * config.phase.noise.share)
    assert (noise.model.hidden, noise.model.bins) == (config.phase.noise.model.hidden, 512)
    assert len({config.seed, settle.seed, noise.seed}) == 3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"phases": ("noize",)}, "no phase 'noize'"),
        ({"phase.tune.candidates.lenience": (0.0, 2.0)}, "phase.tune: lenience must be"),
        ({"phase.isolate.loss.flor": 1.0}, "phase.isolate: .*flor"),
    ],
)
def test_a_fault_in_a_late_phase_is_named_before_the_first_begins(tmp_path, change, message):
    with pytest.raises(ValueError, match=message):
        nkf_jax.train({"base": "default", **change}, tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_the_candidate_that_sounds_best_is_chosen_and_kept(tmp_path):
    config = phase_config(as_config({"base": "default", "phase.tune.validation.scenes": 4}), "tune")
    grid, canceller = {"contrast_db": (0.0, 90.0)}, load_model("default")
    made = choosing.choose(config, tmp_path, canceller, grid)
    assert made.config == canceller.config | {"contrast_db": 0.0}
    holes, plain = read_json(tmp_path / "scores.json")["scores"]
    assert plain["pesq"] > holes["pesq"] + 0.1
    assert choosing.choose(config, tmp_path, canceller, grid).config == made.config


@pytest.mark.slow
def test_one_run_makes_every_part_and_resumes_anywhere(tmp_path):
    nkf_jax.train(tiny(), whole := tmp_path / "whole")
    made = as_stored(find_model(whole))
    assert [*made.provenance["phases"]] == ["settle", "voice", "noise", "isolate"]
    assert {"detector", "denoiser", "isolator"} <= made.params.keys()
    (settled,) = whole.glob("phases/settle-*")
    for folder in whole.glob("phases/*"):
        assert max(curve(folder, "validation_loss")) == 4
        jax.tree.map(
            np.testing.assert_array_equal, *(load_model(x).params for x in (folder, whole))
        )
    ref, echo, near, *_ = scene(1)
    outs = [
        nkf_jax.cancel(ref, echo + near, model=whole, delay=0, denoise=20, isolate=x, backend="jax")
        for x in (False, True)
    ]
    assert 0 < np.std(outs[0] - outs[1]) < np.std(outs[0])

    again = tmp_path / "again"
    command = "-c", f"import nkf_jax; nkf_jax.train({str(whole)!r}, {str(again)!r})"
    kill_when(lambda: any(again.glob("phases/voice-*/config.json")), *command)
    nkf_jax.train(whole / "weights.npz", again)
    jax.tree.map(np.testing.assert_array_equal, as_stored(find_model(again)).params, made.params)

    # What followed a canceller that has since gone on is trained again.
    nkf_jax.train({"base": whole, "steps": 10, "phases": ("settle",)}, whole)
    assert len({*whole.glob("phases/settle-*")} - {settled}) == 1
    assert "denoiser" not in as_stored(find_model(whole)).params
