"""The promises about the project's shape: public names, imports, formats and examples."""

import ast
import graphlib
import inspect
import re

import pytest

import nkf_jax
from nkf_jax.backends.jobs import Request
from nkf_jax.exports.c import generate
from nkf_jax.filters import registry
from nkf_jax.weights.find import find_model
from nkf_jax.weights.load import load_model
from tests.helpers import ROOT, run

LAYERS = (
    "cli", "integrations", "evaluation", "exports", "training", "data", "backends", "functional",
    "weights", "pipeline", "denoiser", "filters", "networks", "dsp", "runtime", "files",
)  # fmt: skip


def test_the_public_names():
    assert nkf_jax.__all__ == [
        "Scene",
        "Stream",
        "__version__",
        "build",
        "cancel",
        "evaluate",
        "load",
        "losses",
        "metrics",
        "register",
        "scenes",
        "sweep",
        "train",
    ]
    options = ["sample_rate", "model", "delay", "suppress", "backend"]
    assert list(inspect.signature(nkf_jax.cancel).parameters) == [
        "ref",
        "mic",
        *options,
        "denoise",
        "isolate",
    ]
    assert list(inspect.signature(nkf_jax.Stream).parameters) == [
        *options,
        "ref_channels",
        "denoise",
        "isolate",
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


def test_a_file_s_name_stands_once():
    names = [path.name for path in (ROOT / "nkf_jax").rglob("*.py") if path.stem != "__init__"]
    assert sorted(names) == sorted(set(names))


def test_no_message_or_page_names_this_project_as_a_package_to_fetch():
    for path in (*ROOT.glob("nkf_jax/**/*.py"), *ROOT.glob("docs/*.md"), ROOT / "README.md"):
        assert not re.search(r"""pip install ["']?nkf""", path.read_text()), path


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


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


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


@pytest.mark.slow
def test_the_documented_library_calls_run(tmp_path, monkeypatch):
    printed = run("-m", "experiments.demo", "--workdir", tmp_path / "demo")[0].decode()
    assert min(map(float, re.findall(r"([-\d.]+) dB", printed))) > 10
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for page in ("README.md", "docs/deployment.md", "docs/usage.md"):
        exec("".join(python_blocks(page)), namespace)
    assert namespace["live"].shape == namespace["out"].shape == namespace["mic"].shape
