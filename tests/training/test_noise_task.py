"""What a denoiser is judged by, and its gradient on both back ends."""

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from nkf_jax.data.scenes import make_scene
from nkf_jax.denoiser.masks import Denoised
from nkf_jax.training.recipes import as_config
from nkf_jax.training.schema import completed
from nkf_jax.training.tasks.noise import NoiseTask
from nkf_jax.training.tasks.task import stacked
from nkf_jax.weights.load import load_model
from tests.helpers import hiss, quick_jit, speech


def task_and_batch(base, noise, backend="jax"):
    config = {"base": base, "backend": backend, "model.hidden": 8, "model.spectrum_hidden": 8}
    config = completed(as_config(config))
    task, voices = (
        NoiseTask(config, load_model(config.data.canceller)),
        [speech(n, 1) for n in (0, 1)],
    )
    scenes = [make_scene(0 * x, 0 * x, x + noise * hiss(len(x)), x) for x in voices]
    return task, stacked([task.example(scene, (0,)) for scene in scenes])


@pytest.mark.parametrize("base", ["denoiser", "denoiser_realtime"])
def test_the_voice_itself_costs_nothing_and_any_other_level_does(base):
    task, batch = task_and_batch(base, 0)
    lesson, loss = task.lesson(batch), quick_jit(task.loss)
    quiet, right, loud = (
        loss(Denoised(lesson.inputs.sound.scale(x), None), lesson.wanted, np.float32(0.5))
        for x in (0.5, 1.0, 2.0)
    )
    silence = jax.tree.map(np.zeros_like, (lesson.inputs.sound, lesson.wanted))
    floor = loss(Denoised(silence[0], None), silence[1], np.float32(0.5))
    assert abs(right - floor) < 1e-3 * min(quiet - floor, loud - floor)


@pytest.mark.slow
def test_the_c_gives_the_gradient_that_jax_does():
    gradients = []
    for backend in ("jax", "native"):
        task, batch = task_and_batch("denoiser", 50, backend)
        gradient = quick_jit(jax.grad(task.held_out_loss))(
            task.init_params(jax.random.key(0)), {}, batch
        )
        gradients.append(gradient)
    for ours, theirs in zip(*map(jax.tree.leaves, gradients), strict=True):
        assert np.linalg.norm(ours - theirs) <= 2e-3 * np.linalg.norm(theirs)
    assert np.count_nonzero(flat := ravel_pytree(gradients[1])[0]) > 0.9 * flat.size
