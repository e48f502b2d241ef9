"""Runs steps as generated C, many to one build, and as JAX."""

import jax
import numpy as np

from nkf_jax.backends.c.compile import compile_step
from nkf_jax.backends.c.compiler import load_library, whole_source
from nkf_jax.backends.c.constants import Tables
from nkf_jax.backends.simplify.complex_numbers import real_only

ENTRY = """
void run_NAME(float *slots, float *scratch) {
    const uint64_t mode = flush_denormals();
    NAME(slots, scratch);
    restore_denormals(mode);
}
"""


def _rows(memory, slot, dtype):
    lanes = memory[slot.offset : slot.end].reshape(slot.rows, slot.stride)[:, : slot.length]
    return lanes.view(np.int32) if dtype == np.int32 else lanes


def _run(function, routine, step, fixed, state, frames):
    # Nothing may depend on what the memory held before.
    memory = np.full(routine.slots, np.nan, np.float32)

    def put(slots, tree):
        for slot, x in zip(slots, jax.tree.leaves(tree), strict=True):
            _rows(memory, slot, x.dtype)[:] = np.reshape(x, (slot.rows, slot.length))

    put(routine.fixed + routine.state, (fixed, state))
    wanted, tree = jax.tree.flatten(jax.eval_shape(step, fixed, state, frames[0]))
    results = []
    for frame in frames:
        put(routine.inputs, frame)
        function(memory.ctypes, np.full(routine.scratch, np.nan, np.float32).ctypes)
        pairs = zip(routine.state + routine.outputs, wanted, strict=True)
        leaves = [
            _rows(memory, slot, x.dtype).astype(x.dtype).reshape(x.shape) for slot, x in pairs
        ]
        results.append(jax.tree.unflatten(tree, leaves))
    return results


def in_c(programs, flags=()):
    """For each `(step, fixed, state, frames)`, the state and the output after every frame."""
    tables, parts, built = Tables(), [], []
    for number, (step, fixed, state, frames) in enumerate(programs):
        name, real = f"step{number}", jax.jit(real_only(step))
        routine = compile_step(name, real, fixed, state, frames[0], tables)
        parts += [routine.source, ENTRY.replace("NAME", name)]
        built.append((f"run_{name}", routine, real, fixed, state, frames))
    library = load_library(whole_source({}, tables.source(), parts), flags)
    return [_run(library[name], *rest) for name, *rest in built]


def in_jax(step, fixed, state, frames):
    """One operation at a time, so that XLA simplifies nothing."""
    results = []
    with jax.disable_jit():
        for frame in frames:
            state, out = step(fixed, state, frame)
            results.append((state, out))
    return results


def assert_same(got, expected, message="", **tolerances):
    for (path, a), b in zip(jax.tree.leaves_with_path(got), jax.tree.leaves(expected), strict=True):
        where = f"{message} {jax.tree_util.keystr(path)}"
        if a.dtype.kind == "f":
            np.testing.assert_allclose(a, b, err_msg=where, **tolerances)
        else:
            np.testing.assert_array_equal(a, b, err_msg=where)
