"""The promises about the project's shape: public names, imports, formats and examples."""

import ast
import inspect
import json
import re
import shutil
import sys

import numpy as np
import pytest
from ml_collections import ConfigDict

import nkf_jax
import nkf_jax.networks
from configs import smoke
from nkf_jax.files import workdirs
from nkf_jax.weights.load import load_model
from tests.helpers import ROOT, curve, run, scene

FIXTURES = ROOT / "tests" / "fixtures"
LAYERS = (
    {"errors", "markup"},
    {"storage", "plugins"},
    {"workdirs", "dsp", "compilation"},
    {"networks", "plotting"},
    {"filters"},
    {"weights", "data"},
    {"models", "arguments"},
    {"engine"},
    {"canceller"},
    {"commands", "training"},
    {"evaluation", "export"},
    {"cli", "api"},
    {"__init__", "__main__"},
)


def test_the_public_names():
    assert nkf_jax.__all__ == ["Stream", "cancel", "train"]
    options = ["sample_rate", "model", "delay", "suppress"]
    assert list(inspect.signature(nkf_jax.cancel).parameters) == ["ref", "mic", *options]
    assert list(inspect.signature(nkf_jax.Stream).parameters) == options
    public = {name for name in dir(nkf_jax.Stream) if not name.startswith("_")}
    assert public == {"process", "flush", "reset", "latency"}


def test_imports_point_one_way():
    rank = {name: number for number, layer in enumerate(LAYERS) for name in layer}
    for path in (ROOT / "nkf_jax").rglob("*.py"):
        own = path.relative_to(ROOT / "nkf_jax").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            for alias in node.names if isinstance(node, ast.ImportFrom) else ():
                top, *inner = f"{node.module}.{alias.name}".split(".")
                assert top not in ("experiments", "configs", "tests")
                if top == "nkf_jax" and inner[0] != own:
                    assert rank[inner[0]] < rank[own], f"{path} imports {inner[0]}"


def test_cancelling_imports_little_and_changes_no_setting():
    script = """
import os, sys, jax
before = dict(os.environ), dict(jax.config.values)
import nkf_jax, nkf_jax.cli
nkf_jax.cancel([0.1], [0.1])
assert before[0] == dict(os.environ) and before[1].items() <= jax.config.values.items()
print(*sys.modules)
"""
    modules = {name.split(".")[0] for name in run("-c", script)[0].decode().split()}
    assert "flax" in modules
    assert not modules & {"orbax", "optax", "matplotlib", "torch", "tensorflow", "scipy"}


@pytest.mark.parametrize(
    ("weights", "output", "step"),
    [
        ("format-1", "format-1-output.npy", 60),
        ("format-1-default.npz", "format-1-default.npy", 16000),
    ],
)
def test_format_1_weights_open_and_sound_the_same(weights, output, step):
    assert load_model(FIXTURES / weights).provenance["step"] == step
    ref, echo, near = scene(1)
    out = nkf_jax.cancel(ref / 4, (echo + near) / 4, model=FIXTURES / weights, delay=0)
    np.testing.assert_allclose(out[::50], np.load(FIXTURES / output), atol=1e-4)


def with_tuples(fields):
    return {k: tuple(v) if isinstance(v, list) else v for k, v in fields.items()}


def test_a_format_1_checkpoint_resumes(tmp_path):
    workdir = shutil.copytree(FIXTURES / "format-1", tmp_path / "run")
    # A config of that release, with none of the keys added since.
    stored = json.loads((workdir / "config.json").read_text(), object_hook=with_tuples)
    nkf_jax.train(ConfigDict(stored | {"steps": 61}), workdir)
    loss = curve(workdir, "validation_loss")
    assert loss[61] == pytest.approx(loss[60], rel=0.05)
    assert loss[61] != loss[60]


def test_keys_added_since_do_not_lock_out_a_format_1_workdir():
    path, config = FIXTURES / "format-1" / "config.json", smoke.get_config()
    config.update(ConfigDict(workdirs.read_json(path)))
    workdirs.require_same(path, workdirs.plain(config))
    config.seed += 1
    with pytest.raises(ValueError, match="seed"):
        workdirs.require_same(path, workdirs.plain(config))


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def test_the_documented_gain_network_trains(tmp_path, monkeypatch):
    network, config_file = python_blocks("docs/architecture.md")
    (tmp_path / "plain_gru.py").write_text(network)
    monkeypatch.setattr(nkf_jax.networks, "__path__", [*nkf_jax.networks.__path__, str(tmp_path)])
    namespace = {}
    exec(config_file, namespace)
    nkf_jax.train(namespace["get_config"](), tmp_path / "run")
    loss = curve(tmp_path / "run", "validation_loss")
    assert loss[180] < loss[0]
    ref, echo, _ = scene(1)
    assert nkf_jax.cancel(ref / 4, echo / 4, model=tmp_path / "run").std() < echo.std() / 4
    del sys.modules["nkf_jax.networks.plain_gru"]


def test_the_documented_library_calls_run(tmp_path, monkeypatch):
    printed = run("-m", "experiments.demo", "--workdir", tmp_path / "demo")[0].decode()
    assert min(map(float, re.findall(r"([-\d.]+) dB", printed))) > 10
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in python_blocks("docs/usage.md"):
        exec(block, namespace)
    assert namespace["live"].shape == namespace["out"].shape == namespace["mic"].shape
