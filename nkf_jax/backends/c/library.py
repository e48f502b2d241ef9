"""Builds a unit as native code. With the code in the cache, nothing here imports JAX.

A program that has not imported JAX has the source generated in another process, so that a build
holds up none of its threads. So does a forked child, which cannot use its parent's JAX.
"""

import functools
import logging
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from nkf_jax.backends.c.compiler import cached_library, load_library, place_in_cache
from nkf_jax.backends.cache import package_digest
from nkf_jax.backends.jobs import Job, Request, identity, tracker_for
from nkf_jax.errors import BuildError
from nkf_jax.filters.registry import uses_registered
from nkf_jax.runtime.native import NativeUnit

_FIRST_PROCESS = os.getpid()
_ELSEWHERE = """
import pickle, sys
sys.path[:] = pickle.load(sys.stdin.buffer)
sys.stdout.buffer.write(pickle.load(sys.stdin.buffer)().encode())
"""


def source_here(job: Job) -> str:
    from nkf_jax.backends.c.unit_source import generate_library

    return generate_library(job).source


def _cache_tracker(request: Request) -> str:
    from nkf_jax.backends.traceable import traceable

    native_unit(tracker_for(traceable(request).sizes))
    return ""


def _elsewhere(function: Callable[[Any], str], job: Job) -> str | None:
    """None if that fails, or if this process can as well do it."""
    is_python = Path(sys.executable or "").name.lower().startswith(("python", "pypy"))
    if not is_python or ("jax" in sys.modules and os.getpid() == _FIRST_PROCESS):
        return None
    work = pickle.dumps(sys.path) + pickle.dumps(functools.partial(function, job))
    done = subprocess.run(
        [sys.executable, "-c", _ELSEWHERE], input=work,
        env=os.environ | {"JAX_PLATFORMS": "cpu"}, capture_output=True, check=False,
    )  # fmt: skip
    return None if done.returncode else done.stdout.decode()


def _source(job: Job) -> str:
    if isinstance(job, Request):
        logging.getLogger("nkf_jax").warning(
            "notice: building native code for this model at %d Hz. That takes some seconds, once",
            job.sample_rate,
        )
    # What failed there fails here too, with its own error.
    return _elsewhere(source_here, job) or source_here(job)


def begin_tracker(request: Request) -> None:
    """If the model has yet to be built, another core builds its tracker meanwhile."""
    if (path := place_in_cache((package_digest(), identity(request)))) and not path.exists():
        threading.Thread(target=_elsewhere, args=(_cache_tracker, request), daemon=True).start()


def _has_users_code(job: Job) -> bool:
    if not (isinstance(job, Request) and job.file.revision):
        return False
    from nkf_jax.weights.load import open_model

    return uses_registered(open_model(job.file).config)


@functools.lru_cache(maxsize=128)
def native_unit(job: Job) -> NativeUnit:
    if _has_users_code(job):
        # Only the generated source shows every change to a function and to what it calls.
        library = load_library(source_here(job))
    else:
        library = cached_library((package_digest(), identity(job)), lambda: _source(job))
    if not hasattr(library, "nkf_describe"):
        raise BuildError("the compiler's output is not the library that it was asked for")
    return NativeUnit(library)
