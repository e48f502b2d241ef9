"""Gets a stage's source, from another process where that is safer.

A program that has not imported JAX then never does, so a build holds up none of its threads. And a
forked child cannot use the JAX that its parent started.
"""

import contextlib
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from nkf_jax.backends.errors import BuildError
from nkf_jax.backends.program import Job
from nkf_jax.errors import InputError

_FIRST_PROCESS = os.getpid()
_IN_ANOTHER_PROCESS = f"""
import pickle, sys
with open(sys.argv[1], "rb") as file:
    sys.path[:] = pickle.load(file)
    from {__name__} import answer
    answer(pickle.load(file), sys.argv[2])
"""


def source_here(job: Job) -> str:
    from nkf_jax.backends.c.stage import generate_library

    return generate_library(job).source


def answer(job: Job, path: str) -> None:
    try:
        result: str | tuple[bool, str] = source_here(job)
    except InputError as error:
        result = isinstance(error, BuildError), str(error)
    Path(path).write_bytes(pickle.dumps(result))


def _elsewhere(job: Job) -> str | tuple[bool, str] | None:
    with contextlib.suppress(OSError, subprocess.CalledProcessError):
        # A `TemporaryDirectory` would also be removed by a child that was forked meanwhile.
        folder = Path(tempfile.mkdtemp())
        try:
            (folder / "job").write_bytes(pickle.dumps(sys.path) + pickle.dumps(job))
            subprocess.run(
                [sys.executable, "-c", _IN_ANOTHER_PROCESS, folder / "job", folder / "answer"],
                stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL,
                env=os.environ | {"JAX_PLATFORMS": "cpu"}, check=True,
            )  # fmt: skip
            return pickle.loads((folder / "answer").read_bytes())
        finally:
            shutil.rmtree(folder, ignore_errors=True)
    return None


def stage_source(job: Job) -> str:
    is_python = Path(sys.executable or "").name.lower().startswith(("python", "pypy"))
    has_own_jax = "jax" in sys.modules and os.getpid() == _FIRST_PROCESS
    result = _elsewhere(job) if is_python and not has_own_jax else None
    if isinstance(result, tuple):
        raise (BuildError if result[0] else InputError)(result[1])
    return result or source_here(job)
