"""Picks a back end and keeps what it compiled. JAX is imported only if there is work for it."""

import collections
import logging
import os
import threading
from collections.abc import Callable
from typing import NamedTuple

from nkf_jax.backends.c import library
from nkf_jax.backends.errors import BuildError
from nkf_jax.backends.program import Compiled, Job, Request
from nkf_jax.errors import InputError
from nkf_jax.weights.find import built_in

BACKENDS = ("auto", "native", "jax")
_MOST_KEPT = 128

_Key = tuple[Callable[[Job], Compiled], Job]
_kept: collections.OrderedDict[_Key, Compiled] = collections.OrderedDict()
_compiling: dict[_Key, threading.Lock] = {}
_not_native: set[Request] = set()
if hasattr(os, "register_at_fork"):
    # A child has no thread that could release them.
    os.register_at_fork(after_in_child=_compiling.clear)


class Program(NamedTuple):
    clean: Compiled
    track: Compiled | None
    """None for a fixed delay."""


def _on_jax(job: Job) -> Compiled:
    from nkf_jax.backends.jax import runner

    return runner.compile_stage(job)


def _once(compile_: Callable[[Job], Compiled], job: Job) -> Compiled:
    """Only those who want the same stage wait for one another."""
    key = compile_, job
    if (compiled := _kept.get(key)) is None:
        with _compiling.setdefault(key, threading.Lock()):
            try:
                compiled = _kept[key] = _kept.get(key) or compile_(job)
            finally:
                _compiling.pop(key, None)
        if len(_kept) > _MOST_KEPT:
            _kept.popitem(last=False)
    return compiled


def _program(compile_: Callable[[Job], Compiled], request: Request, tracks: bool) -> Program:
    clean = _once(compile_, request)
    if not tracks:
        return Program(clean, None)
    # Models of the same sizes share a tracker.
    track = _once(compile_, clean.sizes._replace(rehearses=0))
    return Program(clean, track._replace(sizes=clean.sizes))


def make_program(request: Request, backend: str, tracks: bool) -> Program:
    """Everything is compiled before this returns."""
    if backend == "jax" and built_in():
        raise InputError('backend: nkf-jax-runtime has no JAX: use "auto", or install nkf-jax')
    if backend == "native" or (backend == "auto" and request not in _not_native):
        try:
            return _program(library.compile_stage, request, tracks)
        except BuildError as error:
            if backend == "native":
                raise
            _not_native.add(request)
            logging.getLogger("nkf_jax").warning("notice: running on JAX, since %s", error)
    return _program(_on_jax, request, tracks)
