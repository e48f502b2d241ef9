"""Picks a back end and keeps what it compiled. JAX is imported only if there is work for it."""

import functools
import logging
import threading
from typing import NamedTuple

from nkf_jax.backends.c import library
from nkf_jax.backends.errors import BuildError
from nkf_jax.backends.program import Compiled, Job, Request

BACKENDS = ("auto", "native", "jax")

_compiling = threading.Lock()
_native = functools.lru_cache(maxsize=64)(library.compile_stage)


class Program(NamedTuple):
    clean: Compiled
    track: Compiled | None
    """None for a fixed delay."""


@functools.lru_cache(maxsize=64)
def _on_jax(job: Job) -> Compiled:
    from nkf_jax.backends.jax import runner

    return runner.compile_stage(job)


@functools.lru_cache(maxsize=64)
def _builds(request: Request) -> bool:
    try:
        return _native(request).library is not None
    except BuildError as error:
        logging.getLogger("nkf_jax").warning("notice: running on JAX, since %s", error)
        return False


def make_program(request: Request, backend: str, tracks: bool) -> Program:
    """Everything is compiled before this returns."""
    with _compiling:
        native = backend == "native" or (backend == "auto" and _builds(request))
        compile_ = _native if native else _on_jax
        clean = compile_(request)
        if not tracks:
            return Program(clean, None)
        # Models of the same sizes share a tracker.
        track = compile_(clean.sizes._replace(rehearses=0))
        return Program(clean, track._replace(sizes=clean.sizes))
