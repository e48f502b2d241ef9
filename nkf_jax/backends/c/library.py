"""Runs a stage as native code. With the code in the cache, nothing here imports JAX."""

import ctypes
import logging

import numpy as np
from jaxtyping import Float

from nkf_jax.backends.c import prebuilt
from nkf_jax.backends.c.compiler import cached_library, load_library
from nkf_jax.backends.c.generate import source_here, stage_source
from nkf_jax.backends.c.memory import aligned_floats, shared_scratch
from nkf_jax.backends.cache import package_digest
from nkf_jax.backends.errors import BuildError
from nkf_jax.backends.program import Compiled, Job, Request, Running, Sizes, identity, stage_name
from nkf_jax.filters.registry import uses_registered
from nkf_jax.weights.find import built_in


def _announced(job: Job) -> str:
    source = stage_source(job)
    if isinstance(job, Request):
        logging.getLogger("nkf_jax").warning(
            "notice: building native code for this model at %d Hz, which takes some seconds",
            job.sample_rate,
        )
    return source


def _has_users_code(job: Job) -> bool:
    if not (isinstance(job, Request) and job.file.revision):
        return False
    from nkf_jax.weights.load import open_model

    return uses_registered(open_model(job.file).config)


def _library(job: Job) -> ctypes.CDLL:
    if built_in():
        return prebuilt.load(job)
    if _has_users_code(job):
        # Only the generated source shows every change to a function and to what it calls.
        return load_library(source_here(job))
    return cached_library((package_digest(), identity(job)), lambda: _announced(job))


def compile_stage(job: Job) -> Compiled:
    library = _library(job)
    if not hasattr(library, "nkf_describe"):
        raise BuildError("the compiler's output is not the library that it was asked for")
    facts = (ctypes.c_int * (3 + len(Sizes._fields)))()
    library.nkf_describe(facts)
    floats, scratch_floats, outputs, *sizes = facts
    scratch = shared_scratch(scratch_floats)
    library.nkf_start.argtypes = [ctypes.c_void_p]
    library.nkf_run.argtypes = [*[ctypes.c_void_p] * 5, ctypes.c_size_t]

    def start(state: np.ndarray | None = None) -> Running:
        memory = aligned_floats(floats)
        if state is None:
            library.nkf_start(memory.ctypes)
        else:
            memory[:] = state

        def run(
            signals: Float[np.ndarray, "rows samples"],
            controls: Float[np.ndarray, "steps controls"],
        ) -> Float[np.ndarray, "steps outputs"]:
            out = np.empty((len(controls), outputs), np.float32)
            given = (np.ascontiguousarray(x, np.float32).ctypes for x in (signals, controls))
            # ctypes lets go of the GIL for the call.
            scratch.call(library.nkf_run, memory.ctypes, *given, out.ctypes.data, len(controls))
            return out

        return Running(stage_name(job), run, memory.copy)

    return Compiled(Sizes(*sizes), start, library)
