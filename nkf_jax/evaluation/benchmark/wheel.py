"""What nkf-jax-runtime costs, installed by itself, beside the full package's native code."""

import subprocess
import sys
import venv
from pathlib import Path

import numpy as np

from nkf_jax.backends.jobs import Request
from nkf_jax.data.example import timed_scene
from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.evaluation.benchmark.processes import measure
from nkf_jax.evaluation.benchmark.timing import Table
from nkf_jax.exports.wheel import wheel_files
from nkf_jax.weights.find import find_model

_FIRST_STREAM = "import nkf_jax; nkf_jax.Stream().process(bytes(640), bytes(640))"
# One pass is so short that a busy host moves it by a third.
_TIMED = """
import sys, timeit, numpy, nkf_jax
signals, stream = numpy.load(sys.argv[1]), nkf_jax.Stream()
print(min(timeit.repeat(lambda: stream.process(*signals), stream.reset, number=1, repeat=10)))
"""


def _install(folder: Path) -> Path:
    """A fresh environment with the wheel of `default`, and its Python."""
    models = {"default": [Request(find_model("default"), SCENE_RATE, 1, True)]}
    ((name, data),) = wheel_files(models, "x86_64").items()
    (folder / name).write_bytes(data)
    venv.create(folder / "runtime", with_pip=True, symlinks=True)
    python = folder / "runtime" / "bin" / "python"
    subprocess.run([python, "-m", "pip", "install", "--quiet", folder / name], check=True)
    return python


def wheel_table(seconds: float, rounds: int, folder: Path) -> Table:
    """The first stream's time includes Python's own start."""
    python, scene, pair = _install(folder), timed_scene(seconds), folder / "pair.npy"
    np.save(pair, [scene.ref, scene.mic])
    size = sum(x.lstat().st_size for x in python.parents[1].rglob("*"))
    runs = [measure(folder, "-I", "-c", _FIRST_STREAM, python=str(python)) for _ in range(rounds)]
    start, memory = np.median(runs, axis=0)

    def timed(interpreter: Path | str) -> float:
        return float(subprocess.check_output([interpreter, "-c", _TIMED, pair], cwd=folder))

    ratio = np.median([timed(python) / timed(sys.executable) for _ in range(rounds)])
    return [
        ["Wheel", "Environment (MB)", "First stream (s)", "Peak memory (MB)", "Time over native"],
        ["default", f"{size / 1e6:.0f}", f"{start:.2f}", f"{memory:.0f}", f"{ratio:.2f}"],
    ]
