"""For a follow-up paper: parts of one's own, whole spectra, and results that can be trusted."""

import re
import runpy
import types

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import nkf_jax
from nkf_jax.filters import nkf, registry
from nkf_jax.networks import layers
from nkf_jax.training.recipes import as_config
from nkf_jax.training.tasks.echo import EchoTask
from nkf_jax.weights import probe
from nkf_jax.weights.find import SHIPPED, find_model
from nkf_jax.weights.load import as_stored
from tests.helpers import ROOT, curve, ratio, run, scene

REF, ECHO, NEAR, *_ = scene(1)
SHORT = {"base": "smoke", "steps": 2, "validation.scenes": 2}
SCORING = {"synthetic": {"subsets": ("FST",), "scenes": 1, "seconds": 1.0, "rooms": "decaying"}}


@pytest.fixture(autouse=True)
def nothing_stays_registered(monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    yield
    probe._compiled.cache_clear()


def scaling(size):
    def build(layout):
        def step(params, state, ref, mic):
            return state, mic - size * params["path"] * ref

        parts = {"init": lambda: jnp.zeros(()), "init_params": lambda key: {"path": jnp.ones(())}}
        return types.SimpleNamespace(step=step, **parts)

    return build


@pytest.mark.slow
@pytest.mark.parametrize("name", SHIPPED)
def test_shipped_weights_have_probes_that_this_code_meets(name):
    model = probe.check_code(as_stored(find_model(name)), name)
    parts = (model.provenance[x] for x in probe.PARTS if x in model.config)
    assert all(len(x["probe"]) == 32 for x in (model.provenance, *parts))


def test_a_baseline_is_not_run_through_a_built_in_network_that_was_edited(monkeypatch, tmp_path):
    probe._compiled.cache_clear()
    monkeypatch.setattr(nkf, "DIVERGED", 2e3)
    nkf_jax.load("paper")
    probe._compiled.cache_clear()
    monkeypatch.setattr(layers, "tanh", lambda x: jnp.clip(x, -1, 1))
    for use in (
        lambda: nkf_jax.load("paper"),
        lambda: nkf_jax.train(SHORT | {"init_from": "paper"}, tmp_path),
        lambda: nkf_jax.evaluate({"rows": ("Baseline=paper",), **SCORING}, tmp_path),
    ):
        with pytest.raises(ValueError, match="paper: its filter was trained with other code"):
            use()


def test_no_result_outlives_an_edit_to_a_plugin(tmp_path):
    def squared(scale):
        return lambda out, near: scale * jnp.mean(abs(out - near) ** 2)

    nkf_jax.register("filter", "scaling", scaling(0.5))
    nkf_jax.register("loss", "squared", squared(1))
    model = {"filter": "scaling", "window": 256, "hop": 64}
    sweep = {"base": SHORT | {"model": model, "loss": {"name": "squared"}}}
    nkf_jax.sweep(sweep, tmp_path)
    nkf_jax.register("filter", "scaling", scaling(1 / 2))
    nkf_jax.sweep(sweep, tmp_path)
    nkf_jax.register("loss", "squared", squared(2))
    with pytest.raises(ValueError, match="other code for the loss"):
        nkf_jax.sweep(sweep, tmp_path)
    nkf_jax.register("filter", "scaling", scaling(0.6))
    trial = tmp_path / "trial_000"
    for use in (
        lambda: nkf_jax.sweep(sweep, tmp_path),
        lambda: nkf_jax.train(trial, trial),
        lambda: nkf_jax.cancel(REF, ECHO, model=trial),
    ):
        with pytest.raises(ValueError, match="its filter was trained with other code"):
            use()


def test_a_spectrum_filter_gets_one_scene_s_true_neighbours_whatever_the_curriculum_says():
    def build(layout):
        def step(params, state, ref, mic):
            assert ref.shape == mic.shape == (1, layout.bins) == (1, 129)
            return state, jnp.roll(mic[0], 1)

        return types.SimpleNamespace(init=lambda: jnp.zeros(()), step=step)

    nkf_jax.register("spectrum_filter", "rolls", build)
    task = EchoTask(
        as_config({"base": "smoke", "model": {"filter": "rolls", "window": 256, "hop": 64}})
    )
    scenes = [nkf_jax.scenes("smoke")(np.random.default_rng(n), 4000) for n in range(2)]
    stage = {"scenes": 2, "bins": 8, "headset_share": 0}
    batch = task.batch(
        [task.example(x, (0,)) for x in scenes], stage, np.random.default_rng(), [0, 1]
    )
    out = task.outputs({}, task.lesson(jax.tree.map(jnp.asarray, batch))).filtered.to_complex()
    expected = np.hstack([np.roll(nkf_jax.losses.spectra(x.mic, 256, 64), 1, 1) for x in scenes])
    np.testing.assert_allclose(out, expected, atol=1e-5)


def test_validation_takes_all_bins_where_training_does():
    task = EchoTask(as_config({"base": "smoke", "curriculum.bins": (0,)}))
    assert task.validator([scene(1)]).given[0].bins.shape[-1] == 513


@pytest.mark.slow
def test_the_best_weights_are_never_chosen_on_the_training_function(tmp_path):
    def noting(lengths):
        def draw(rng, samples):
            lengths.add(samples)
            return nkf_jax.Scene(*0.05 * rng.standard_normal((3, samples)))

        return draw

    config, trained, validated = SHORT | {"validation.seconds": 0.5}, set(), set()
    nkf_jax.train(config, tmp_path / "both", noting(trained), noting(validated))
    nkf_jax.train(config, tmp_path / "one", noting(trained))
    assert (trained, validated) == ({4000}, {8000})
    assert [as_config(tmp_path / x).validation.keeps for x in ("both", "one")] == ["best", "last"]


class Keeps(nn.Module):
    @nn.compact
    def __call__(self, features, usual):
        return usual + self.param("shift", nn.initializers.zeros, ())


@pytest.mark.slow
def test_an_own_suppressor_starts_from_the_shipped_weights_and_has_the_last_word():
    nkf_jax.register("suppressor", "keeps", Keeps)
    shipped = nkf_jax.load()
    mine = nkf_jax.build(
        {"base": "default", "model": shipped.config | {"suppressor": {"name": "keeps"}}}
    )
    same, open_ = (
        mine.apply(shipped.params | {"own_suppressor": {"shift": x}}, REF, ECHO)
        for x in (0.0, -30.0)
    )
    np.testing.assert_allclose(same, shipped.apply(shipped.params, REF, ECHO), atol=1e-6)
    assert ratio(open_, same) > 1


class Drops(nn.Module):
    @nn.compact
    def __call__(self, features):
        return nn.Dropout(0.5, deterministic=False)(features).sum()


class Normalises(nn.Module):
    @nn.compact
    def __call__(self, features):
        return nn.BatchNorm(use_running_average=True)(features[None]).sum()


class Asks(nn.Module):
    def __call__(self, features, echo):
        return echo


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: nnx.Linear(1, 1, rngs=nnx.Rngs(0)), r"must be a flax\.linen\.Module"),
        (Drops, "draws random numbers"),
        (Normalises, "keeps batch_stats"),
        (Asks, "asks for echo: it can have usual"),
    ],
)
def test_a_module_that_cannot_be_taken_is_told_why(build, message):
    nkf_jax.register("suppressor", "odd", build)
    config = {"base": "default", "model.suppressor": {"name": "odd"}}
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(lambda: nkf_jax.build(config).params)


@pytest.mark.slow
def test_a_loop_of_one_s_own_learns_from_the_public_blocks():
    model, draw = nkf_jax.build("smoke", seed=1), nkf_jax.scenes("smoke")
    made = draw(np.random.default_rng(0), 4000)

    def loss(params):
        out = model.apply(params, made.ref, made.mic)
        return nkf_jax.losses.segment_error(*map(nkf_jax.losses.spectra, (out, made.near)), 0.5)

    step, params = jax.jit(jax.value_and_grad(loss)), model.params
    first, gradient = step(params)
    assert step(jax.tree.map(lambda x, g: x - 1e-3 * g.conj(), params, gradient))[0] < first
    assert nkf_jax.metrics.misalignment([1, 0], [0.9, 0]) == pytest.approx(-20)
    with pytest.raises(ValueError, match="equally long"):
        nkf_jax.metrics.sdr(NEAR, NEAR[1:])


def example(name, *arguments):
    text = (path := ROOT / "examples" / f"{name}.py").read_text()
    assert len(text.splitlines()) < 100
    assert set(re.findall(r"(?:from|import) (nkf_jax\S*)", text)) == {"nkf_jax"}
    return run(path, *arguments, env={"PYTHONPATH": str(ROOT)})[0].decode()


@pytest.mark.slow
def test_a_second_microphone_helps_and_only_load_takes_it(tmp_path):
    one, two = map(float, re.findall(r"([-\d.]+) dB", example("two_microphones", tmp_path)))
    assert two > one + 3
    runpy.run_path(ROOT / "examples" / "two_microphones.py")
    with pytest.raises(ValueError, match="several microphones"):
        nkf_jax.Stream(model=tmp_path / "2")


@pytest.mark.slow
def test_the_example_on_neighbours_runs(tmp_path):
    assert re.search(r"with \(3 seeds\).*± .* \(p ", example("neighbours", tmp_path, 2))
    assert curve(tmp_path / "trial_000", "loss") != curve(tmp_path / "trial_003", "loss")
