"""Picks a back end and keeps what it compiled. JAX is imported only if there is work for it."""

import functools
import logging

from nkf_jax.backends.c.library import begin_tracker, native_unit
from nkf_jax.backends.cache import package_digest
from nkf_jax.backends.jobs import Request, identity, tracker_for
from nkf_jax.errors import BuildError
from nkf_jax.runtime.native import NativeLive
from nkf_jax.runtime.program import Order, Program, Sizes, Unit
from nkf_jax.weights.find import find_model


@functools.lru_cache(maxsize=64)
def _program(request: Request, backend: str, tracks: bool) -> Program:
    if backend == "auto":
        try:
            return _program(request, "native", tracks)
        except BuildError as error:
            logging.getLogger("nkf_jax").warning("notice: running on JAX, since %s", error)
            return _program(request, "jax", tracks)
    if backend == "jax":
        from nkf_jax.backends.jax.runner import JaxLive, jax_unit
    elif tracks:
        begin_tracker(request)
    compile_, live = (jax_unit, JaxLive) if backend == "jax" else (native_unit, NativeLive)
    clean = compile_(request)
    facts = {"version": package_digest(), "model": identity(request)[0], "back end": backend}
    return Program(clean, compile_(tracker_for(clean.sizes)) if tracks else None, live, facts)


def make_program(order: Order) -> Program:
    """Everything is compiled before this returns."""
    return _program(Request(find_model(order.model), *order[1:5]), order.backend, order.tracks)


@functools.cache
def make_tracker(sizes: Sizes) -> Unit:
    try:
        return native_unit(sizes)
    except BuildError:
        from nkf_jax.backends.jax.runner import jax_unit

        return jax_unit(sizes)
