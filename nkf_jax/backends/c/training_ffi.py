"""A filter's scan, and its gradient, as generated C inside a JAX computation on one CPU."""

import ctypes
import functools
import hashlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from nkf_jax.backends.c.compile import compile_step
from nkf_jax.backends.c.compiler import load_library, whole_source
from nkf_jax.backends.c.constants import Tables, c_array
from nkf_jax.backends.simplify.complex_numbers import real_only
from nkf_jax.backends.tracing import as_in_jax, result_shape, shapes, walk
from nkf_jax.filters.adapters import joined, split
from nkf_jax.filters.protocol import Filter, In, Out, Params, State, scan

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
    routine = compile_step("step", step, *arguments, tables)
    settings = {"MEMORY": routine.size, "SCRATCH": routine.slots}
    settings |= {"REVERSE": int(reverse), "KEEPS_STATES": int(keep)}
    lists = []
    for group in ("fixed", "state", "inputs", "outputs"):
        settings[group.upper()] = len(getattr(routine, group))
        lists.append(c_array(f"static const int {group}_slots", np.ravel(getattr(routine, group))))
    source = whole_source(settings, tables.source(), [*lists, routine.source], "training_ffi.c")

    each = jax.eval_shape(step, *arguments)[1], shapes(state) if keep else None
    stacked = jax.tree.map(lambda x: jax.ShapeDtypeStruct((frames, *x.shape), x.dtype), each)
    wanted, tree = jax.tree.flatten((shapes(state), *stacked))
    lanes = [jax.ShapeDtypeStruct(x.shape, _lane_type(x)) for x in wanted]
    memory = jax.ShapeDtypeStruct((routine.size,), jnp.float32)
    *results, _ = jax.ffi.ffi_call(_target(source), [*lanes, memory], vmap_method="sequential")(
        *(x.astype(_lane_type(x)) for x in jax.tree.leaves((fixed, state, inputs)))
    )
    return jax.tree.unflatten(
        tree, [x.astype(y.dtype) for x, y in zip(results, wanted, strict=True)]
    )


def _lane_type(x: Any) -> Any:
    return jnp.int32 if x.dtype == jnp.int32 else jnp.float32


def _of_floats(gradients: Any) -> Any:
    """Integers and truth values have no gradient."""
    return jax.tree.map(lambda x: None if x.dtype == jax.dtypes.float0 else x, gradients)


def _for_all(gradients: Any, values: Any) -> Any:
    def filled(value: Any, gradient: Any) -> Any:
        return np.zeros(value.shape, jax.dtypes.float0) if gradient is None else gradient

    return jax.tree.map(filled, values, gradients)


class _Outer(NamedTuple):
    """A product of a column and a row, which has not been carried out."""

    column: jax.Array
    row: jax.Array


def _is_outer(x: Any) -> bool:
    return isinstance(x, _Outer)


def _multiplied(tree: Any) -> Any:
    return jax.tree.map(lambda x: jnp.outer(*x) if _is_outer(x) else x, tree, is_leaf=_is_outer)


def _with_outers_apart(function: Callable[..., Any], *arguments: Any) -> Any:
    def rule(equation: JaxprEqn, given: list[Any]) -> Sequence[Any]:
        operands, is_product = _multiplied(given), equation.primitive.name == "dot_general"
        if is_product and [x.ndim for x in operands] == [1, 1] and len(result_shape(equation)) == 2:
            return [_Outer(*operands)]
        return as_in_jax(equation, operands)

    jaxpr, results = jax.make_jaxpr(function, return_shape=True)(*arguments)
    flat = walk(jaxpr, jax.tree.leaves(arguments), rule)
    return jax.tree.unflatten(jax.tree.structure(results), flat)


def _differentiable(step: Step) -> Callable[..., tuple[Any, Any]]:
    """The gradient is a second scan, back through the stored states. Only the weights get one."""

    @jax.custom_vjp
    def run(params: Any, others: Any, state: Any, frames: Any) -> tuple[Any, Any]:
        return _scan(step, (params, others), state, frames)[:2]

    def forwards(params: Any, others: Any, state: Any, frames: Any) -> tuple[Any, Any]:
        state, outputs, states = _scan(step, (params, others), state, frames, keep=True)
        return (state, outputs), (params, others, states, frames)

    def pulled_back(params: Any, others: Any, later: Any, inputs: Any) -> tuple[Any, Any]:
        state, frame, of_output = inputs
        results, pull_back = jax.vjp(lambda p, s: step((p, others), s, frame), params, state)
        return _of_floats(pull_back(_for_all((later, of_output), results)))

    def step_back(fixed: Any, gradients: Any, inputs: Any) -> tuple[Any, Any]:
        """Outer products are summed afterwards: frame by frame, they would flood the cache."""
        of_params, earlier = _with_outers_apart(pulled_back, *fixed, gradients[1], inputs)
        total = jax.tree.map(lambda x, y: x if _is_outer(y) else x + y, gradients[0], of_params)
        outers = jax.tree.map(lambda _, y: y if _is_outer(y) else None, total, of_params)
        return (total, _multiplied(earlier)), outers

    def backwards(stored: Any, gradients: Any) -> tuple[Any, ...]:
        (params, others, states, frames), gradients = stored, _of_floats(gradients)
        first = jax.tree.map(jnp.zeros_like, params), gradients[0]
        inputs = states, frames, gradients[1]
        (total, _), outers, _ = _scan(step_back, (params, others), first, inputs, reverse=True)
        total = jax.tree.map(lambda x, y: x if y is None else y.column.T @ y.row, total, outers)
        return total, None, None, None

    run.defvjp(forwards, backwards)
    return run


def native_scan(
    filter_: Filter[State, In, Out], params: Params, state: State, frames: In
) -> tuple[State, Out]:
    """As `nkf_jax.filters.protocol.scan`, for a state and frames with no complex arrays."""

    def on_planes(params: Params, state: State, frame: In) -> tuple[State, Out]:
        return filter_.step(joined(params), state, frame)

    frame, params = jax.tree.map(lambda x: x[0], frames), split(params)
    traced, results = jax.make_jaxpr(on_planes, return_shape=True)(params, state, frame)
    # The step closes over what depends on the batch, such as the bins' frequencies.
    varying = [isinstance(x, jax.core.Tracer) for x in traced.consts]
    constants = [None if varies else x for varies, x in zip(varying, traced.consts, strict=True)]
    others = [x if varies else None for varies, x in zip(varying, traced.consts, strict=True)]
    jaxpr = traced.jaxpr

    def step(fixed: Any, state: State, frame: In) -> tuple[State, Out]:
        params, others = fixed
        consts = [a if b is None else b for a, b in zip(constants, joined(others), strict=True)]
        flat = walk(ClosedJaxpr(jaxpr, consts), jax.tree.leaves((params, state, frame)), as_in_jax)
        return jax.tree.unflatten(jax.tree.structure(results), flat)

    return _differentiable(real_only(step))(params, split(others), state, frames)


SCANS: dict[str, Callable[..., Any]] = {"jax": scan, "native": native_scan}
