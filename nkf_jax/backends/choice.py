"""Picks a back end and keeps what it compiled. JAX is imported only if there is work for it."""

import functools
import logging
import threading
from typing import NamedTuple

from nkf_jax.backends.c import library
from nkf_jax.backends.c.errors import BuildError
from nkf_jax.backends.program import Compiled, Request, Stage

BACKENDS = ("auto", "native", "jax")

_compiling = threading.Lock()


class Program(NamedTuple):
    sample_rate: int
    clean: Compiled
    track: Compiled | None
    """None for a fixed delay."""


@functools.lru_cache(maxsize=64)
def _compile(request: Request, stage: Stage, backend: str) -> Compiled:
    if backend == "auto":
        try:
            return _compile(request, stage, "native")
        except BuildError as error:
            if stage == "clean":
                logging.getLogger("nkf_jax").warning("notice: running on JAX, since %s", error)
            return _compile(request, stage, "jax")
    if backend == "native":
        return library.compile_stage(request, stage)
    from nkf_jax.backends.jax import runner

    return runner.compile_stage(request, stage)


def make_program(request: Request, backend: str, tracks: bool) -> Program:
    """Everything is compiled before this returns."""
    with _compiling:
        clean = _compile(request, "clean", backend)
        track = _compile(request, "track", backend) if tracks else None
    return Program(request.sample_rate, clean, track)
