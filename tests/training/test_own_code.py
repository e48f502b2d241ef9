"""Networks, filters and losses that users register."""

import re
import runpy
import types

import jax.numpy as jnp
import numpy as np
import onnxruntime
import pytest

import nkf_jax
from nkf_jax.cli import main
from nkf_jax.evaluation.systems import make_system
from nkf_jax.filters import registry
from tests.helpers import ROOT, curve, ratio, run, scene

EXAMPLE = ROOT / "examples" / "own_network.py"
REF, ECHO, NEAR, *_ = scene(1)


@pytest.fixture(autouse=True)
def nothing_stays_registered(monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})


@pytest.mark.slow
def test_the_example_trains_scores_and_exports_and_its_weights_need_it(tmp_path, capsys):
    text = EXAMPLE.read_text()
    assert len(text.splitlines()) < 60
    assert set(re.findall(r"(?:from|import) (nkf_jax\S*)", text)) == {"nkf_jax", "nkf_jax.cli"}
    printed, log = run(EXAMPLE, tmp_path, env={"PYTHONPATH": str(ROOT)})
    assert "on JAX" not in log
    assert float(printed.split()[1]) > 10
    loss = curve(tmp_path, "validation_loss")
    assert loss[180] < loss[0] - 0.2
    assert "void nkf_process(" in (tmp_path / "c" / "nkf.c").read_text()

    export = ["export", f"--model={tmp_path}", "-o", str(tmp_path / "own.onnx")]
    assert main(export) == 1
    error = capsys.readouterr().err
    assert "'step_size'" in error
    assert "--plugin" in error
    assert "damaged" not in error
    assert main([*export, f"--plugin={EXAMPLE}"]) == 0

    model = nkf_jax.load(tmp_path)
    expected = model.apply(model.params, REF, ECHO + NEAR)
    native = nkf_jax.cancel(REF, ECHO + NEAR, model=tmp_path, delay=0, backend="native")
    np.testing.assert_allclose(native, expected, atol=1e-4)
    in_onnx = runpy.run_path(ROOT / "examples" / "onnx_cancel.py")["cancel"]
    np.testing.assert_allclose(
        in_onnx(onnxruntime.InferenceSession(tmp_path / "own.onnx"), REF, ECHO + NEAR)[:-1024],
        expected[:-1024],
        atol=1e-4,
    )


STEP_SIZE = [0.5]


def nlms(layout, taps=2, learned=False):
    def step(params, state, ref, mic):
        x, path, count = state
        x = jnp.concatenate([ref[None], x[:-1]])
        error = mic - x @ path
        size = params["size"] if learned else STEP_SIZE[0]
        gain = size * x.conj() / (jnp.sum(abs(x) ** 2) + 1e-3) * (count >= 2)
        seen = {"echo_path": path + gain * error, "gain": gain, "prior_error": error}
        return (x, seen["echo_path"], count + 1), error, seen

    zeros = jnp.zeros(taps, complex)
    built = types.SimpleNamespace(init=lambda: (zeros, zeros, 0), step=step)
    if learned:
        built.init_params = lambda key: {"size": jnp.float32(0.02)}
    return built


def test_a_filter_runs_by_name_and_every_cache_notices_a_change_in_what_it_calls(monkeypatch):
    def results():
        nkf_jax.register("filter", "nlms", nlms)
        out = nkf_jax.cancel(REF, ECHO, model="nlms", delay=0, backend="native")
        return out, make_system("mine=nlms").identity(None)

    out, identity = results()
    model = nkf_jax.load("nlms")
    expected, trace = model.trace({}, REF, ECHO)
    np.testing.assert_allclose(out, expected, atol=1e-4)
    assert ratio(ECHO, out) > 5
    assert trace.gain.shape[1:] == (513, 2)
    assert results()[1] == identity
    monkeypatch.setitem(globals(), "STEP_SIZE", [0.0])
    out, other = results()
    np.testing.assert_allclose(out, ECHO, atol=1e-5)
    assert other != identity


@pytest.mark.parametrize("backend", ["jax", "native"])
def test_a_filter_with_an_integer_in_its_state_trains(tmp_path, backend):
    nkf_jax.register("filter", "nlms", nlms)
    model = {"filter": "nlms", "window": 256, "hop": 64, "learned": True}
    changes = {"model": model, "steps": 20, "backend": backend, "data.linear.double_talk": 0.0}
    nkf_jax.train({"base": "smoke", **changes}, tmp_path)
    assert nkf_jax.load(tmp_path).params["size"] > 0.1


def test_auto_trains_on_jax_what_the_generator_lacks(tmp_path, capsys):
    def build(layout):
        def step(params, state, ref, mic):
            return jnp.sort(state + abs(ref)), mic - params["path"] * ref * jnp.tanh(state[0])

        parts = {"init": lambda: jnp.ones(3), "init_params": lambda key: {"path": jnp.zeros(())}}
        return types.SimpleNamespace(step=step, **parts)

    nkf_jax.register("filter", "sorts", build)
    model = {"filter": "sorts", "window": 256, "hop": 64}
    nkf_jax.train({"base": "smoke", "model": model, "steps": 2, "backend": "auto"}, tmp_path)
    assert "training on JAX, since the model uses the operation sort" in capsys.readouterr().err
    assert nkf_jax.load(tmp_path).params["path"] != 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("layer", "a", nlms), "kind"),
        (("filter", "nkf", nlms), "built in"),
        (("loss", "a", 3), "build"),
    ],
)
def test_a_bad_registration_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        nkf_jax.register(*arguments)


def test_a_plugin_that_fails_or_is_missing_gets_one_line(tmp_path, capsys):
    (tmp_path / "bad.py").write_text("1 / 0")
    for name, cause in (("bad.py", "ZeroDivisionError"), ("none.py", "no such file")):
        assert main(["export", f"--plugin={tmp_path / name}", "-o", str(tmp_path / "x")]) == 1
        (line,) = capsys.readouterr().err.splitlines()
        assert name in line
        assert cause in line
