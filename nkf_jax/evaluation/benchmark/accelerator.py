"""What JAX's default device does: its agreement with the CPU, and its speed for research."""

import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from ml_collections import ConfigDict

from nkf_jax.data.example import timed_scene
from nkf_jax.evaluation.batched import batch_runner, batch_size
from nkf_jax.evaluation.benchmark.timing import Table, timed
from nkf_jax.evaluation.testsets import Clip
from nkf_jax.files import workdirs
from nkf_jax.functional import load
from nkf_jax.training import journal
from nkf_jax.training.devices import check_devices
from nkf_jax.training.phases import train
from nkf_jax.training.recipes import as_config
from nkf_jax.training.sweeps.worker import sweep
from nkf_jax.weights.load import load_model


def _errors(name: str) -> list[float]:
    """Of the output and of the gradient, relative to the CPU's."""
    model, scene = load(name), timed_scene(2)

    def loss(params: dict) -> tuple[jax.Array, jax.Array]:
        return jnp.mean((out := model.apply(params, scene.ref, scene.mic)) ** 2), out

    both, results = jax.jit(jax.grad(loss, has_aux=True)), []
    for device in (jax.local_devices()[0], jax.local_devices(backend="cpu")[0]):
        gradient, out = both(jax.device_put(model.params, device))
        results.append([np.asarray(x) for x in (out, ravel_pytree(gradient)[0])])
    return [float(np.linalg.norm(a - b) / np.linalg.norm(b)) for a, b in zip(*results, strict=True)]


def _hours_a_second(name: str) -> float:
    run, scene = batch_runner(load_model(name), True), timed_scene(8)
    clips = [Clip(scene.ref, scene.mic)] * batch_size()
    return len(clips) * 8 / 3600 / min(timed(lambda: run(clips)) for _ in range(3))


def _steps_a_second(name: str, trials: int, speech: str, folder: Path) -> float:
    """In the first stage, once it is compiled."""
    base = {"base": name, "steps": 100, "log_every": 50, "validation.scenes": 1, "phases": ()}
    base |= {f"curriculum.{key}": x[:1] for key, x in as_config(name).curriculum.items()}
    config = {
        "base": base | {"data.speech": speech},
        "seeds": tuple(range(trials)),
        "stack": trials,
    }
    sweep(as_config(config, "sweep"), folder)
    return workdirs.read_records(folder / "trial_000" / journal.NAME)[-1]["steps_per_second"]


def _minutes_to(erle: float, speech: str, folder: Path) -> str:
    def stop(step: int, record: dict[str, float]) -> None:
        if record["validation_erle"] >= erle:
            raise StopIteration

    start = time.perf_counter()
    try:
        train(as_config({"base": "paper", "data.speech": speech}), folder, on_validation=stop)
    except StopIteration:
        return f"{(time.perf_counter() - start) / 60:.1f}"
    return "not reached"


def accelerator_tables(config: ConfigDict, folder: Path) -> list[Table]:
    header = [
        "Error of apply",
        "Of its gradient",
        "Hours of audio a second",
        "Steps/s",
        "Stack",
        "Its steps/s",
    ]
    rows = [[check_devices(), *header]]
    for name, trials in config.stacks.items():
        one, many = (
            _steps_a_second(name, n, config.speech, folder / f"{name}-{n}") for n in (1, trials)
        )
        errors = (f"{x:.1e}" for x in _errors(name))
        rows.append(
            [
                name,
                *errors,
                f"{_hours_a_second(name):.3g}",
                f"{one:.3g}",
                f"{trials}",
                f"{many:.3g}",
            ]
        )
    if not (config.speech and config.authors):
        return [rows]
    # The authors' weights are only scored, on the recipe's own validation scenes.
    scored = {"init_from": config.authors, "steps": 1, "data.speech": config.speech}
    train(
        as_config({"base": "paper", "model": load_model(config.authors).config, **scored}),
        folder / "authors",
    )
    erle = workdirs.read_records(folder / "authors" / journal.NAME)[0]["validation_erle"]
    minutes = _minutes_to(erle, config.speech, folder / "race")
    return [
        rows,
        [
            ["The authors' validation ERLE (dB)", "Minutes for paper to reach it"],
            [f"{erle:.1f}", minutes],
        ],
    ]
