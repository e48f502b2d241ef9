"""Runs the parts of the benchmark and prints their tables."""

import copy
import math
import platform
import re
import tempfile
from pathlib import Path

import jax
from ml_collections import ConfigDict

from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.errors import InputError
from nkf_jax.evaluation.benchmark import (
    accelerator,
    browser,
    compute,
    described_gpu,
    processes,
    wheel,
)
from nkf_jax.evaluation.benchmark.timing import Table
from nkf_jax.files import markup, workdirs
from nkf_jax.files.storage import make_folder, write_text
from nkf_jax.training import journal
from nkf_jax.training.phases import train
from nkf_jax.training.tasks.task import stages


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    match = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return match[1] if match else platform.processor()


def _training_table(configs: ConfigDict, speech: str, folder: Path) -> Table:
    """A middle stage of each config, once it is compiled and its pool of scenes is full."""
    rows = [["Training", "Scenes × bins × s", "Steps/s", "Bin-frames/s", "Waiting for data"]]
    for name, config in copy.deepcopy(configs).items():
        stage = stages(config)[len(stages(config)) > 2] | {"start": 0}
        config.curriculum = {field: (value,) for field, value in stage.items()}
        config.update(steps=96, log_every=48, phases=())
        config.data.speech, config.validation.scenes = speech, 1
        train(config, folder / name)
        last = workdirs.read_records(folder / name / journal.NAME)[-1]
        frames = (
            math.prod(sizes := [stage[x] for x in ("scenes", "bins", "seconds")])
            * SCENE_RATE
            / config.model.hop
        )
        speed, waiting = last["steps_per_second"], last["data_wait_share"]
        shape = " × ".join(f"{size:g}" for size in sizes)
        rows.append([name, shape, f"{speed:.1f}", f"{speed * frames:,.0f}", f"{waiting:.1%}"])
    return rows


def benchmark(config: ConfigDict, workdir: Path) -> None:
    """Pin the process to one core first, as experiments/benchmark.py does."""
    rounds = config.rounds
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        parts = {
            "speed": lambda: compute.speed_tables(config),
            "ways": lambda: [compute.other_ways_table(config)],
            "browser": lambda: [
                browser.browser_table(config.command_models, config.seconds, rounds, folder)
            ],
            "startup": lambda: [processes.startup_table(config.command_models, rounds, folder)],
            "wheel": lambda: [wheel.wheel_table(config.seconds, rounds, folder)],
            "h100": lambda: [described_gpu.compiled_table(config.stacks)],
            "accelerator": lambda: accelerator.accelerator_tables(config, folder),
            "long": lambda: [processes.long_file_table(config.command_models, folder)],
            "training": lambda: [_training_table(config.training, config.speech, folder)],
        }
        if unknown := set(config.parts) - set(parts):
            raise InputError(f"parts: {min(unknown)!r} is not one of {', '.join(parts)}")
        make_folder(workdir)
        text = [f"{_processor()}, JAX {jax.__version__} on {jax.default_backend()}\n"]
        print(text[0])
        for part in config.parts:
            for table in parts[part]():
                text.append(markup.table(table))
                print(text[-1])
    write_text(workdir / "benchmark.md", "\n".join(text))
