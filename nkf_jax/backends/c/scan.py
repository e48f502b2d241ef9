"""A filter's scan, and its gradient, as generated C inside a JAX computation on one CPU."""

import ctypes
import functools
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from nkf_jax.backends.c.compiler import load_library, runtime_source
from nkf_jax.backends.c.fourier import real_only
from nkf_jax.backends.c.routine import generate
from nkf_jax.backends.c.tables import Tables, c_array
from nkf_jax.backends.tracing import as_in_jax, shapes, walk
from nkf_jax.filters.protocol import Filter, In, Out, Params, State

Step = Callable[[Any, Any, Any], tuple[Any, Any]]


@functools.cache
def _target(source: str) -> str:
    name = f"nkf_scan_{hashlib.sha256(source.encode()).hexdigest()}"
    library: ctypes.CDLL = load_library(source, ("-I", jax.ffi.include_dir()))
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(library.nkf_scan), platform="cpu")
    return name


def _scan(
    step: Step, fixed: Any, state: Any, inputs: Any, reverse: bool = False, keep: bool = False
) -> tuple[Any, Any, Any]:
    """Returns the last state, the outputs, and with `keep` the state before each frame."""
    frames = len(jax.tree.leaves(inputs)[0])
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), inputs)
    arguments, tables = (shapes(fixed), shapes(state), one), Tables()
    step = jax.jit(step)
    routine = generate("step", step, *arguments, tables)
    settings = {"MEMORY": routine.size, "REVERSE": int(reverse), "KEEPS_STATES": int(keep)}
    lists = []
    for group in ("fixed", "state", "inputs", "outputs"):
        settings[group.upper()] = len(getattr(routine, group))
        lists.append(c_array(f"static const int {group}_slots", np.ravel(getattr(routine, group))))
    source = runtime_source(settings, tables.source(), [*lists, routine.source], "scan.c")

    each = jax.eval_shape(step, *arguments)[1], shapes(state) if keep else None
    stacked = jax.tree.map(lambda x: jax.ShapeDtypeStruct((frames, *x.shape), jnp.float32), each)
    leaves, tree = jax.tree.flatten((shapes(state), *stacked))
    call = jax.ffi.ffi_call(
        _target(source), [*leaves, jax.ShapeDtypeStruct((routine.size,), jnp.float32)]
    )
    results = call(*(x.astype(jnp.float32) for x in jax.tree.leaves((fixed, state, inputs))))
    return jax.tree.unflatten(tree, results[:-1])


def _differentiable(step: Step) -> Callable[..., tuple[Any, Any]]:
    """The gradient is a second scan, back through the stored states. Only the weights get one."""

    @jax.custom_vjp
    def run(params: Any, others: Any, state: Any, frames: Any) -> tuple[Any, Any]:
        return _scan(step, (params, others), state, frames)[:2]

    def forwards(params: Any, others: Any, state: Any, frames: Any) -> tuple[Any, Any]:
        state, outputs, states = _scan(step, (params, others), state, frames, keep=True)
        return (state, outputs), (params, others, states, frames)

    def step_back(fixed: Any, gradients: Any, inputs: Any) -> tuple[Any, None]:
        (params, others), (total, later), (state, frame, of_output) = fixed, gradients, inputs
        _, pull_back = jax.vjp(lambda p, s: step((p, others), s, frame), params, state)
        of_params, earlier = pull_back((later, of_output))
        return (jax.tree.map(jnp.add, total, of_params), earlier), None

    def backwards(stored: Any, gradients: Any) -> tuple[Any, ...]:
        params, others, states, frames = stored
        first = jax.tree.map(jnp.zeros_like, params), gradients[0]
        inputs = states, frames, gradients[1]
        total = _scan(step_back, (params, others), first, inputs, reverse=True)[0][0]
        return total, None, None, None

    run.defvjp(forwards, backwards)
    return run


def native_scan(
    filter_: Filter[State, In, Out], params: Params, state: State, frames: In
) -> tuple[State, Out]:
    """As `nkf_jax.filters.protocol.scan`, for a state and frames of floats."""
    leaves, tree = jax.tree.flatten(params)
    parts = [(x.real, x.imag) if jnp.iscomplexobj(x) else (x,) for x in leaves]

    def on_parts(parts: Any, state: State, frame: In) -> tuple[State, Out]:
        whole = [jax.lax.complex(*part) if len(part) == 2 else part[0] for part in parts]
        return filter_.step(jax.tree.unflatten(tree, whole), state, frame)

    frame = jax.tree.map(lambda x: x[0], frames)
    traced, results = jax.make_jaxpr(real_only(on_parts), return_shape=True)(parts, state, frame)
    # The step closes over what depends on the batch, such as the bins' frequencies.
    varying = [isinstance(x, jax.core.Tracer) for x in traced.consts]
    constants = [None if varies else x for varies, x in zip(varying, traced.consts, strict=True)]
    others = [x if varies else None for varies, x in zip(varying, traced.consts, strict=True)]
    jaxpr = traced.jaxpr

    def step(fixed: Any, state: State, frame: In) -> tuple[State, Out]:
        parts, others = fixed
        consts = [a if b is None else b for a, b in zip(constants, others, strict=True)]
        flat = walk(ClosedJaxpr(jaxpr, consts), jax.tree.leaves((parts, state, frame)), as_in_jax)
        return jax.tree.unflatten(jax.tree.structure(results), flat)

    return _differentiable(step)(parts, others, state, frames)
