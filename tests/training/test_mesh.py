import functools
import shutil
import socket

import jax
import numpy as np
import pytest

from configs import default, paper, smoke
from nkf_jax.data.sampler import make_samplers
from nkf_jax.filters.lookup import make_layout
from nkf_jax.pipeline.aligned import make_aligned, run_signal
from nkf_jax.training.batches import Batches
from nkf_jax.training.schema import completed
from nkf_jax.training.step import init_state, train_step
from nkf_jax.training.tasks.echo import EchoTask
from tests.helpers import curve, finish, run, start

FOUR_DEVICES = {"JAX_NUM_CPU_DEVICES": "4"}


def arguments(workdir, steps):
    # At the smoke run's own rate, rounding errors grow to several per cent within 20 steps.
    settings = (
        f"steps={steps}",
        "log_every=1",
        "validation.scenes=1",
        "optimizer.learning_rate=1e-3",
    )
    overrides = (f"--config.{setting}" for setting in settings)
    return "-m", "experiments.train", "--config=configs/smoke.py", "--workdir", workdir, *overrides


def on_one_device(workdir, steps):
    run(*arguments(workdir, steps))


def on_four_devices(workdir, steps):
    run(*arguments(workdir, steps), env=FOUR_DEVICES)


def on_two_processes(workdir, steps):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    settings = "enabled=True", f"coordinator={address}", "processes=2"
    processes = [
        start(
            *arguments(workdir, steps),
            *(f"--config.distributed.{s}" for s in (*settings, f"process={n}")),
        )
        for n in range(2)
    ]
    try:
        for process in processes:
            finish(process)
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_topologies_agree_and_resume_each_other(tmp_path):
    ways = on_one_device, on_four_devices, on_two_processes
    for number, way in enumerate(ways):
        way(tmp_path / str(number), 20)
    # Each checkpoint goes on under the next topology.
    for number, way in enumerate(ways):
        way(
            shutil.copytree(tmp_path / str(number - 1 if number else 2), tmp_path / f"on{number}"),
            23,
        )
    losses = [list(curve(tmp_path / f"on{number}", "loss").values()) for number in range(3)]
    assert len(losses[0]) == 23
    np.testing.assert_allclose(losses[1:], [losses[0]] * 2, rtol=1e-3)


@pytest.mark.slow
def test_evaluation_splits_scenes_over_devices():
    script = """
import numpy as np
from nkf_jax import cancel
from nkf_jax.evaluation import batched, testsets
from nkf_jax.weights.load import load_model
from tests.helpers import scene
batched.batch_size = lambda: 8
clips = [testsets.Clip(s.ref, s.mic) for s in (scene(1, n) for n in range(9))]
outputs = batched.batch_runner(load_model("tfdkf"), True)(clips)
expected = [cancel(c.ref, c.mic, model="tfdkf", delay=0) for c in clips]
print(np.abs(np.subtract(outputs, expected)).max())
"""
    assert float(run("-c", script, env=FOUR_DEVICES)[0]) < 1e-4


@pytest.mark.parametrize("module", [paper, default])
@pytest.mark.slow
def test_training_and_cancelling_lower_for_accelerators(module):
    config = completed(module.get_config())
    config.update(backend="jax", curriculum=smoke.get_config().curriculum)
    task, model = EchoTask(config), config.model.to_dict()
    state = jax.eval_shape(functools.partial(init_state, task))
    batch = Batches(task, make_samplers(config.data)[0])(0)
    layout = make_layout(model, ref_channels=batch.scenes.ref.shape[1])
    cancel = functools.partial(run_signal, make_aligned(model, layout), layout)
    for function, inputs in (
        (functools.partial(train_step, task), (state, batch)),
        (cancel, (state.params, batch.scenes.ref[0], batch.scenes.echo[0])),
    ):
        text = jax.export.export(jax.jit(function), platforms=("cuda", "tpu"))(
            *inputs
        ).mlir_module()
        assert "stablehlo.while" in text
        assert "f64>" not in text


@pytest.mark.slow
def test_no_device_gathers_the_other_devices_scenes():
    script = """
import re, jax, numpy as np
from nkf_jax.data.sampler import make_samplers
from nkf_jax.training import mesh as meshes
from nkf_jax.training.batches import Batches
from nkf_jax.training.recipes import as_config
from nkf_jax.training.step import init_state
from nkf_jax.training.tasks.echo import EchoTask
task, mesh = EchoTask(as_config("smoke")), meshes.data_mesh()
batch = meshes.shard_batch(mesh, Batches(task, make_samplers(task.config.data)[0])(0))
state = jax.eval_shape(lambda: init_state(task))
text = meshes.compile_step(task, mesh).lower(state, batch).compile().as_text()
assert "all-reduce" in text
gathered = re.findall(r"\\[([\\d,]+)\\]\\S* all-gather", text)
print(max((np.prod([*map(int, shape.split(","))]) for shape in gathered), default=0))
"""
    # One scene has 4,000 samples.
    assert int(run("-c", script, env=FOUR_DEVICES)[0]) < 4000
