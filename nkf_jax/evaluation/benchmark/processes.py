"""Timings and peak memory of the whole nkf-jax command."""

import os
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from nkf_jax.data.example import timed_scene
from nkf_jax.data.scenes import Scene
from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.dsp.erle import erle
from nkf_jax.evaluation.benchmark.timing import Table
from nkf_jax.files.audio import read_excerpt
from nkf_jax.files.audio_out import write_whole

# A child inherits its parent's peak memory, so a small process stands between.
_MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(time.perf_counter() - start, peak * (1 if sys.platform == "darwin" else 1024) / 1e6)
"""


def measure(folder: Path, *arguments: str, python: str = sys.executable) -> tuple[float, ...]:
    """Seconds and megabytes of one Python process, with a compilation cache in `folder`."""
    environment = os.environ | {"XDG_CACHE_HOME": str(folder)}
    command = [sys.executable, "-c", _MEASURE, python, *arguments]
    return tuple(map(float, subprocess.check_output(command, env=environment).split()))


def _write_pair(folder: Path, scene: Scene, repeats: int) -> None:
    for name, signal in (("ref", scene.ref), ("mic", scene.mic)):
        write_whole(folder / f"{name}.wav", np.tile(signal, repeats), SCENE_RATE, "PCM_16")


def _cancel(folder: Path, model: str) -> tuple[float, ...]:
    files = (f"--{name}={folder / name}.wav" for name in ("ref", "mic", "output"))
    return measure(folder, "-m", "nkf_jax", "cancel", *files, "--model", model, "--force")


def startup_table(models: Sequence[str], rounds: int, folder: Path) -> Table:
    shutil.rmtree(folder / "nkf-jax", ignore_errors=True)
    _write_pair(folder, timed_scene(10), 1)
    rows = [
        ["Command, 10 s pair", "First run (s)", "Later runs", "× import jax", "Peak memory (MB)"]
    ]
    for model in models:
        first = _cancel(folder, model)[0]
        runs = np.array(
            [
                (*_cancel(folder, model), measure(folder, "-c", "import jax")[0])
                for _ in range(rounds)
            ]
        )
        seconds, memory, _ = np.median(runs, axis=0)
        ratio = np.median(runs[:, 0] / runs[:, 2])
        rows.append([model, f"{first:.2f}", f"{seconds:.2f}", f"{ratio:.2f}", f"{memory:.0f}"])
    return rows


def long_file_table(models: Sequence[str], folder: Path) -> Table:
    """One minute, half of it double talk, repeated. ERLE is that of the first and last."""
    scene = timed_scene(60)
    echo, near = scene.echo, scene.near
    rows = [["Long file", "Minutes", "Seconds", "Peak memory (MB)", "First ERLE", "Last ERLE"]]
    # Compiling in the short run alone would flatter the long one.
    _write_pair(folder, timed_scene(1), 1)
    for model in models:
        _cancel(folder, model)
    for minutes in (6, 60):
        _write_pair(folder, scene, minutes)
        for model in models:
            seconds, memory = _cancel(folder, model)
            out = (read_excerpt(folder / "output.wav", SCENE_RATE, len(echo), at) for at in (0, 1))
            ends = next(out)[: len(echo)], next(out)[-len(echo) :]
            erles = (f"{erle(echo, end - near):.1f}" for end in ends)
            rows.append([model, str(minutes), f"{seconds:.1f}", f"{memory:.0f}", *erles])
    return rows
