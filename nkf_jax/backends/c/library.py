"""Runs a stage as native code. With the code in the cache, nothing here imports JAX."""

import ctypes
import hashlib
import logging

import numpy as np
from jaxtyping import Float

from nkf_jax.backends.c.compiler import cached_library, load_library
from nkf_jax.backends.cache import package_digest
from nkf_jax.backends.program import Compiled, Job, Request, Run, Sizes
from nkf_jax.files.samples import Block
from nkf_jax.filters.registry import uses_registered

_ALIGNMENT = 16
"""Floats."""


def _source(job: Job) -> str:
    from nkf_jax.backends.c.stage import library_source
    from nkf_jax.weights.load import open_model

    if isinstance(job, Request):
        open_model(job.file)
        logging.getLogger("nkf_jax").warning(
            "notice: building native code for this model at %d Hz, which takes some seconds",
            job.sample_rate,
        )
    return library_source(job)


def _has_users_code(job: Job) -> bool:
    if not (isinstance(job, Request) and job.file.revision):
        return False
    from nkf_jax.weights.load import open_model

    return uses_registered(open_model(job.file).config)


def compile_stage(job: Job) -> Compiled:
    identity: object = job
    if isinstance(job, Request):
        identity = hashlib.sha256(job.file.data or job.file.name.encode()).digest(), *job[1:]
    if _has_users_code(job):
        # Only the generated source shows every change to a function and to what it calls.
        library = load_library(_source(job))
    else:
        library = cached_library((package_digest(), identity), lambda: _source(job))
    facts = (ctypes.c_int * (2 + len(Sizes._fields)))()
    library.nkf_describe(facts)
    floats, outputs, *sizes = facts
    library.nkf_start.argtypes = [ctypes.c_void_p]
    library.nkf_run.argtypes = [*[ctypes.c_void_p] * 4, ctypes.c_size_t]

    def start() -> Run:
        space = np.empty(floats + _ALIGNMENT, np.float32)
        memory = space[-space.ctypes.data // space.itemsize % _ALIGNMENT :].ctypes
        library.nkf_start(memory)

        def run(
            signals: Float[np.ndarray, "rows samples"],
            controls: Float[np.ndarray, "steps controls"],
        ) -> Float[np.ndarray, "steps outputs"]:
            out = np.empty((len(controls), outputs), np.float32)
            given = (np.ascontiguousarray(x, np.float32).ctypes for x in (signals, controls))
            # ctypes lets go of the GIL for the call.
            library.nkf_run(memory, *given, out.ctypes.data, len(controls))
            return out

        return run

    return Compiled(Sizes(*sizes), start, library)


class NativeLive:
    """One microphone with a tracked delay, all in C: a short chunk is otherwise mostly Python."""

    def __init__(self, clean: ctypes.CDLL, track: ctypes.CDLL, latency: int) -> None:
        track.nkf_stage.restype, clean.nkf_live_size.restype = ctypes.c_void_p, ctypes.c_size_t
        self._tracker, self._latency = ctypes.c_void_p(track.nkf_stage()), latency
        self._state = (ctypes.c_double * (clean.nkf_live_size(self._tracker) // 8 + 1))()
        clean.nkf_live_start(self._tracker, self._state)
        self._process = clean.nkf_live_process
        self._process.argtypes = [*[ctypes.c_void_p] * 5, ctypes.c_size_t]

    def process(self, ref: Block, mic: Block) -> Block:
        return self._run(ref.tobytes(), mic.tobytes(), len(mic))

    def finish(self) -> Block:
        return self._run(None, None, self._latency)

    def _run(self, ref: bytes | None, mic: bytes | None, samples: int) -> Block:
        out = np.empty((samples, 1), np.float32)
        start = ctypes.byref(ctypes.c_char.from_buffer(out.data))
        self._process(self._tracker, self._state, ref, mic, start, samples)
        return out
