import functools
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from ml_collections import ConfigDict

import nkf_jax
from configs import default, meta_af, smoke
from nkf_jax.data.sampler import make_samplers
from nkf_jax.dsp.planes import Planes
from nkf_jax.errors import InputError
from nkf_jax.files import workdirs
from nkf_jax.filters.protocol import Filter, scan
from nkf_jax.training import losses
from nkf_jax.training.batches import Batches
from nkf_jax.training.schema import completed
from nkf_jax.training.step import TrainState, init_state, limit_backward, make_optimizer, train_step
from nkf_jax.training.tasks.echo import EchoTask
from nkf_jax.weights.load import load_model
from tests.helpers import complex_normal, curve, kill_when, quick_jit, run, scene

COMMAND = "-m", "experiments.train", "--config=configs/smoke.py"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    workdir = tmp_path_factory.mktemp("smoke")
    _, log = run(*COMMAND, "--workdir", workdir)
    assert "built-in speech-like" in log
    return workdir


def test_the_smoke_config_learns_and_fills_its_workdir(finished):
    loss = curve(finished, "validation_loss")
    assert loss[180] < loss[0]
    assert curve(finished, "skipped_steps")[180] == 0
    assert workdirs.read_json(finished / "config.json") == workdirs.plain(
        completed(smoke.get_config())
    ) | {"config_version": 4}
    assert any((finished / "tensorboard").iterdir())
    assert load_model(finished).provenance["validation_loss"] == min(loss[s] for s in loss if s)
    ref, echo, *_ = scene(1)
    assert nkf_jax.cancel(ref, echo, model=finished).std() < 0.6 * echo.std()


def assert_same_run(a, b):
    for name in ("loss", "validation_loss"):
        assert curve(a, name) == curve(b, name)
    jax.tree.map(np.testing.assert_array_equal, load_model(a).params, load_model(b).params)


@pytest.mark.slow
def test_a_run_killed_during_a_save_ends_the_same(finished, tmp_path):
    def saving():
        return any(path.name != "120" for path in tmp_path.glob("checkpoints/120*"))

    kill_when(saving, *COMMAND, "--workdir", tmp_path)
    assert not (tmp_path / "checkpoints" / "180").exists()
    with (tmp_path / "metrics.jsonl").open("a") as file:
        file.write('{"step": 5')
    nkf_jax.train("smoke", tmp_path)
    assert_same_run(tmp_path, finished)


@pytest.mark.slow
def test_steps_can_be_raised_and_nothing_else_changed(finished, tmp_path):
    config = smoke.get_config()
    config.steps = 60
    nkf_jax.train(config, tmp_path)
    nkf_jax.train(smoke.get_config(), tmp_path)
    assert_same_run(tmp_path, finished)
    with pytest.raises(InputError, match="already at step 180"):
        nkf_jax.train(config, tmp_path)
    _, error = run(*COMMAND, "--workdir", tmp_path, "--config.loss.floor=0.5", status=1)
    assert "loss.floor is 0.0001 there and 0.5 here" in error.splitlines()[-1]
    assert "Traceback" not in error


def test_settings_for_after_training_are_checked_and_reach_only_the_weights(tmp_path):
    config = smoke.get_config()
    config.update(steps=2, checkpoint_every=2)
    config.validation.scenes = 1
    taps = config.model.taps
    for settings, message in [({"taps": taps + 1}, "do not fit"), ({"x": 1}, "x is unknown")]:
        with pytest.raises(InputError, match=message):
            nkf_jax.train(ConfigDict(config.to_dict() | {"after_training": settings}), tmp_path)
    assert not any(tmp_path.iterdir())
    del config.model["taps"]
    nkf_jax.train(config, tmp_path)
    before = load_model(tmp_path)
    config.after_training = {"taps": taps}
    nkf_jax.train(config, tmp_path)
    assert load_model(tmp_path).config == before.config | {"taps": taps} != before.config
    jax.tree.map(np.testing.assert_array_equal, load_model(tmp_path).params, before.params)


def test_the_running_mean_follows_its_formula_and_leaves_training_alone():
    config = completed(smoke.get_config())
    config.optimizer.update(warmup_steps=0, learning_rate=0.1)
    gradients = complex_normal(np.random.default_rng(0), 100, 3)

    def descend(average_steps):
        config.optimizer.average_steps = average_steps
        optimizer, params = make_optimizer(config), {"w": jnp.ones(3, jnp.complex64)}

        def step(state, gradient):
            changes, inner = optimizer.update({"w": gradient}, state.optimizer, state.params)
            params = optax.apply_updates(state.params, changes)
            return state._replace(params=params, optimizer=inner), params["w"]

        zero = jnp.zeros((), jnp.int32)
        return jax.lax.scan(step, TrainState(zero, params, optimizer.init(params), zero), gradients)

    (plain, path), (averaged, same_path) = descend(0), descend(5)
    np.testing.assert_allclose(path, same_path, rtol=1e-6)
    assert plain.settled_params is plain.params
    mean = 0
    for count, values in enumerate(np.asarray(path)):
        mean += max(1 / 5, 10 / (10 + count)) * (values - mean)
    np.testing.assert_allclose(averaged.settled_params["w"], mean, rtol=1e-4)


def test_a_damaged_checkpoint_or_a_busy_workdir_is_refused(finished, tmp_path):
    workdir = shutil.copytree(finished, tmp_path / "copy")
    with workdirs.exclusive(workdir), pytest.raises(InputError, match="another process"):
        nkf_jax.train(smoke.get_config(), workdir)
    shutil.rmtree(workdir / "checkpoints" / "180" / "state")
    with pytest.raises(InputError, match="180: damaged checkpoint"):
        nkf_jax.train(smoke.get_config(), workdir)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("steps", 0),
        ("model.hop", 300),
        ("model.taps", 0),
        ("optimizer.name", "sgd"),
        ("backend", "gpu"),
        ("curriculum.start", (5,)),
        ("curriculum.seconds", (0.01,)),
    ],
)
def test_a_bad_config_is_named_before_anything_is_written(tmp_path, key, value):
    config = smoke.get_config()
    config.update_from_flattened_dict({key: value})
    with pytest.raises(InputError, match=key):
        nkf_jax.train(config, tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_an_unknown_key_gets_one_line():
    assert len(run(*COMMAND, "--config.stepz=3", status=1)[1].splitlines()) == 1


def prepare(config, backend="jax"):
    config = completed(config)
    config.backend = backend
    config.optimizer.warmup_steps = 0
    config.curriculum = smoke.get_config().curriculum
    config.data.linear.rooms = ("decaying",)
    step = quick_jit(functools.partial(train_step, task := EchoTask(config)))
    batch = Batches(task, make_samplers(config.data)[0])(0)
    return step, quick_jit(functools.partial(init_state, task))(), batch


def test_both_parts_of_complex_parameters_descend_and_bad_steps_are_skipped():
    config = smoke.get_config()
    config.optimizer.learning_rate, config.noise_start.share = 1e-4, 0.0
    step, state, batch = prepare(config)
    moved, metrics = step(state, batch)
    # Without the conjugate, the imaginary half of the update would climb.
    for part in (np.real, lambda change: 1j * np.imag(change)):

        def partly(old, new, part=part):
            return old + part(new - old) if np.iscomplexobj(old) else old

        params = jax.tree.map(partly, state.params, moved.params)
        assert step(state._replace(params=params), batch)[1].loss < metrics.loss

    broken = batch._replace(scenes=batch.scenes._replace(near=batch.scenes.near * np.nan))
    held, metrics = step(moved, broken)
    assert (held.step, held.skipped, metrics.finite) == (2, 1, False)
    jax.tree.map(np.testing.assert_array_equal, held[1:3], moved[1:3])


@pytest.mark.parametrize(("growth", "expected"), [(0.5, 2.0), (3.0, 1 + 3 + 38 * 5.0)])
def test_the_state_gradient_limit_touches_only_an_unstable_loop(growth, expected):
    def step(params, state, _):
        return (growth * state + params["input"],) * 2

    def last_output(params):
        limited = limit_backward(Filter(float, step), 5.0)
        return scan(limited, {"input": params}, np.float32(0), jnp.zeros(40))[1][-1]

    # The sum over 40 frames of min(growth**n, 5).
    assert jax.grad(last_output)(0.0) == pytest.approx(expected)


@pytest.mark.slow
def test_the_default_model_trains_in_stereo_from_a_noisy_start_alike_on_both_back_ends():
    config = default.get_config()
    config.model.update(
        width=4, hidden=3, head=2, bands=3, band_hidden=3, spectrum_hidden=3, taps=2, tail_taps=1
    )
    config.noise_start.share, config.data.stereo.start = 0.5, 0
    histories = []
    for backend in ("jax", "native"):
        step, state, batch = prepare(config, backend)
        assert batch.scenes.ref.shape[1] == 2
        histories.append([])
        for _ in range(20):
            state, metrics = step(state, batch)
            histories[-1].append(float(metrics.loss))
        assert state.skipped == 0
        assert histories[-1][-1] < 0.9 * histories[-1][0]
    np.testing.assert_allclose(*(history[:3] for history in histories), rtol=1e-2)


@pytest.mark.slow
def test_meta_af_learns_from_the_microphone_alone():
    config = meta_af.get_config()
    config.model.update(hop=64, hidden=4)
    config.optimizer.update(updates_per_step=3, learning_rate=1e-2)
    step, state, batch = prepare(config)
    first = step(state, batch)[1].loss
    echo, near = batch.scenes.echo, batch.scenes.near
    relabelled = batch._replace(scenes=batch.scenes._replace(echo=0 * echo, near=echo + near))
    assert step(state, relabelled)[1].loss == first
    for _ in range(40):
        state, metrics = step(state, batch)
    assert metrics.loss < first - 0.02


@pytest.mark.slow
def test_the_first_checkpoint_has_weights_and_a_name_must_be_a_recipe(tmp_path):
    config = smoke.get_config()
    config.validation.every = 5000
    nkf_jax.train(config, tmp_path)
    assert sorted(curve(tmp_path, "validation_loss")) == [0, 60, 180]
    with pytest.raises(InputError, match=r"unknown config 'table1'.*smoke"):
        nkf_jax.train("table1", tmp_path)


@pytest.mark.parametrize("level", [0.01, 1.0, 100.0])
def test_a_lost_word_costs_the_same_at_any_level_and_nothing_else_is_a_dropout(level):
    near = level * complex_normal(np.random.default_rng(0), 16, 2 * 5)
    talking, gain = np.zeros((16, 2), bool), np.ones((16, 2))
    talking[4:12, 0] = True

    def cost():
        return losses.dropout_error(gain.repeat(5, 1) * near, near, jnp.asarray(talking), 4, 1e-12)

    gain[:4], gain[:, 1], gain[8:12] = 0, 0, 3
    assert cost() == pytest.approx(0, abs=1e-9)
    gain[4:8, 0] = 0.1
    assert cost() == pytest.approx((1 - 0.1**0.3) ** 2 / 8, rel=1e-3)


def test_losses_match_their_formulas():
    out, near = complex_normal(np.random.default_rng(0), 2, 8, 3)
    planes = [Planes.of(jnp.asarray(x)) for x in (out, near)]
    config, talking = default.get_config().loss, jnp.asarray(near.real > 0)
    squared = losses.segment_error(out, near)
    assert squared == pytest.approx(np.mean(np.abs(out - near) ** 2), rel=1e-4)
    a, b = (abs(x) ** 0.3 * np.exp(1j * np.angle(x)) for x in (out, near))
    weights = np.where(
        abs(a) > abs(b), np.where(talking, config.echo_weight, config.lone_echo_weight), 1
    )
    expected = np.mean(0.7 * weights * (abs(a) - abs(b)) ** 2 + 0.3 * abs(a - b) ** 2)
    excess = jnp.where(talking, config.echo_weight, config.lone_echo_weight)
    assert losses.compressed_error(*planes, excess) == pytest.approx(expected, rel=1e-3)
