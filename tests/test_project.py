"""The promises about the project's shape: public names, imports, formats and examples."""

import ast
import graphlib
import inspect
import json
import re
import runpy
import shutil
import sys

import jax
import numpy as np
import pytest
from ml_collections import ConfigDict

import nkf_jax
import nkf_jax.networks
from nkf_jax.backends.c.exports.source import generate
from nkf_jax.backends.program import Request
from nkf_jax.cli import main
from nkf_jax.filters import registry
from nkf_jax.training.batches import stages
from nkf_jax.training.checks import check_config
from nkf_jax.training.defaults import completed
from nkf_jax.weights.find import find_model
from nkf_jax.weights.load import load_model
from tests.helpers import FIXTURES, ROOT, curve, run, scene

LAYERS = (
    "cli", "integrations", "evaluation", "training", "canceller", "backends", "data", "functional",
    "weights", "pipeline",
    "filters", "networks", "dsp", "files",
)  # fmt: skip


def test_the_public_names():
    assert nkf_jax.__all__ == [
        "Scene",
        "Stream",
        "__version__",
        "cancel",
        "load",
        "register",
        "train",
    ]
    options = ["sample_rate", "model", "delay", "suppress", "backend"]
    assert list(inspect.signature(nkf_jax.cancel).parameters) == ["ref", "mic", *options, "denoise"]
    assert list(inspect.signature(nkf_jax.Stream).parameters) == [
        *options,
        "ref_channels",
        "denoise",
    ]
    public = {name for name in dir(nkf_jax.Stream) if not name.startswith("_")}
    assert public == {
        "process",
        "play",
        "capture",
        "interrupt",
        "flush",
        "reset",
        "latency",
        "pause",
        "resume",
        "status",
    }


def imports():
    """For each module but the package's own three, the modules of the package that it imports."""
    paths = {
        ".".join(p.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): p
        for p in (ROOT / "nkf_jax").rglob("*.py")
    }
    found = {}
    for module, path in paths.items():
        nodes = list(ast.walk(ast.parse(path.read_text())))
        names = [alias.name for n in nodes if isinstance(n, ast.Import) for alias in n.names]
        for node in (n for n in nodes if isinstance(n, ast.ImportFrom)):
            whole = (f"{node.module}.{alias.name}" for alias in node.names)
            names += [name if name in paths else node.module for name in whole]
        assert not {name.split(".")[0] for name in names} & {"experiments", "configs", "tests"}
        found[module] = {name for name in names if name.startswith("nkf_jax.")} - {"nkf_jax.errors"}
    return {module: names for module, names in found.items() if path_of(module) in LAYERS}


def path_of(module):
    return [*module.split("."), ""][1]


def test_imports_point_down_the_documented_list_with_no_cycle():
    top = {path.name for path in (ROOT / "nkf_jax").iterdir() if path.name != "__pycache__"}
    assert top == {*LAYERS, "__init__.py", "__main__.py", "errors.py", "py.typed"}
    documented = re.findall(r"^\| `(\w+)/` ", (ROOT / "docs/architecture.md").read_text(), re.M)
    assert tuple(documented) == LAYERS
    assert {path.parent.name for path in ROOT.glob("tests/*/test_*.py")} <= set(LAYERS)
    for module, names in imports().items():
        for name in names:
            assert LAYERS.index(path_of(name)) >= LAYERS.index(path_of(module)), (
                f"{module} imports {name}"
            )
    graphlib.TopologicalSorter(imports()).prepare()


def test_a_program_of_the_first_release_runs_and_sounds_the_same(tmp_path):
    release = FIXTURES / "release-1"
    run(release / "program.py", FIXTURES, tmp_path, 3, env={"PYTHONPATH": str(ROOT)})
    np.testing.assert_allclose(
        *(np.load(p / "outputs.npy") for p in (tmp_path, release)), atol=1e-4
    )
    loss = curve(tmp_path / "workdir", "validation_loss")
    assert loss[3] == pytest.approx(loss[2], rel=0.01)
    assert loss[3] != loss[2]


def test_cancelling_imports_little_and_changes_no_setting():
    script = """
import os, sys, jax
before = dict(os.environ), dict(jax.config.values)
import nkf_jax, nkf_jax.cli
nkf_jax.cancel([0.1], [0.1], model="paper", delay=0, backend="jax")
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
    ref, echo, near, *_ = scene(1)
    out = nkf_jax.cancel(ref / 4, (echo + near) / 4, model=FIXTURES / weights, delay=0)
    np.testing.assert_allclose(out[::50], np.load(FIXTURES / output), atol=1e-4)


def sound(weights, channels):
    ref, echo, near, *_ = scene(2)
    ref, mic = np.stack([ref, ref[::-1]][:channels], axis=1), echo + near
    return nkf_jax.cancel(ref, mic, model=weights, delay=0)[::50]


@pytest.mark.parametrize(
    ("name", "channels"), [("default", 1), ("default", 2), ("realtime", 1), ("meta-af", 1)]
)
def test_the_second_releases_weights_sound_the_same(name, channels):
    release = FIXTURES / "release-2"
    expected = np.load(release / f"{name}-{channels}.npy")
    np.testing.assert_allclose(sound(release / f"{name}.npz", channels), expected, atol=2e-4)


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


def test_a_checkpoint_of_the_second_release_opens_whole(tmp_path):
    stored = FIXTURES / "release-2" / "workdir"
    workdir = shutil.copytree(stored, tmp_path / "run", ignore=shutil.ignore_patterns("*.npz"))
    config = json.loads((workdir / "config.json").read_text(), object_hook=with_tuples)
    nkf_jax.train(ConfigDict(config), workdir)
    then, now = load_model(stored), load_model(workdir)
    assert now.config == then.config
    jax.tree.map(np.testing.assert_array_equal, now.params, then.params)


@pytest.mark.slow
def test_a_program_of_the_second_release_runs_and_resumes_its_run_and_its_sweep(tmp_path):
    release = FIXTURES / "release-2-program"
    run(release / "program.py", tmp_path, 3, 1, env={"PYTHONPATH": str(ROOT)})
    np.testing.assert_allclose(
        *(np.load(p / "outputs.npy") for p in (tmp_path, release)), atol=2e-4
    )
    loss = curve(tmp_path / "workdir", "validation_loss")
    assert loss[3] == pytest.approx(loss[2], rel=0.1)
    assert loss[3] != loss[2]
    then, now = ((p / "sweep/results.csv").read_text().splitlines() for p in (release, tmp_path))
    assert now[:2] == then[:2]
    assert now[2].startswith(then[2].partition("pending")[0] + "done")


def test_a_config_of_the_first_release_can_start_a_new_run():
    config = runpy.run_path(FIXTURES / "release-1" / "my_config.py")["get_config"]()
    check_config(completed(config))
    assert {stage.seconds for stage in stages(config)} == {0.5}


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def test_a_network_saved_in_the_package_as_released_trains_and_exports(tmp_path, monkeypatch):
    network, config_file = python_blocks("tests/fixtures/release-2-network.md")
    (tmp_path / "plain_gru.py").write_text(network)
    monkeypatch.setattr(nkf_jax.networks, "__path__", [*nkf_jax.networks.__path__, str(tmp_path)])
    namespace = {}
    exec(config_file, namespace)
    nkf_jax.train(namespace["get_config"](), tmp_path / "run")
    loss = curve(tmp_path / "run", "validation_loss")
    assert loss[180] < loss[0]
    ref, echo, *_ = scene(1)
    assert (
        nkf_jax.cancel(ref / 4, echo / 4, model=tmp_path / "run", backend="native").std()
        < echo.std() / 4
    )
    assert main(["export", "--format=c", f"--model={tmp_path}/run", "-o", str(tmp_path)]) == 0
    assert "void nkf_process(" in (tmp_path / "nkf.c").read_text()
    del sys.modules["nkf_jax.networks.plain_gru"]


@pytest.mark.slow
def test_the_documented_research_calls_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "_registered", {})
    calls, own_filter = python_blocks("docs/research.md")
    exec(calls, namespace := {})
    assert namespace["out"][8000:].std() < 0.3 * namespace["mic"].std()
    exec(own_filter, {})
    out = nkf_jax.cancel(namespace["ref"], namespace["mic"], model="nlms")
    assert out[8000:].std() < 0.3 * namespace["mic"].std()
    assert "+ splat(0.001f);" in generate(Request(find_model("nlms"), 16000, 1, True)).source
    assert load_model("mine.npz").config == load_model("paper").config


def test_the_documented_library_calls_run(tmp_path, monkeypatch):
    printed = run("-m", "experiments.demo", "--workdir", tmp_path / "demo")[0].decode()
    assert min(map(float, re.findall(r"([-\d.]+) dB", printed))) > 10
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for page in ("README.md", "docs/deployment.md", "docs/usage.md"):
        exec("".join(python_blocks(page)), namespace)
    assert namespace["live"].shape == namespace["out"].shape == namespace["mic"].shape
