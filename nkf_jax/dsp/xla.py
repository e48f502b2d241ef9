"""XLA options for single computations. They change the speed on a CPU, and nothing else."""

import functools
from typing import Any

import jax

_FAST_CODE = {
    "xla_cpu_prefer_vector_width": 512,
    # The YNNPACK library pays more per call than it gains on one frame's small arrays.
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# With over eight operations ready at once, XLA wakes a second thread at every frame.
_LOOPING = {
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_copy_insertion_use_region_analysis": True,
}
_FAST_COMPILE = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: (), compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def known(options: dict[str, Any]) -> dict[str, Any]:
    """XLA promises none of its options, and refuses to compile with one that it has dropped."""
    return {name: value for name, value in options.items() if _is_known(name, value)}


def compiler_options(quick: bool = False, looping: bool = False) -> dict[str, Any]:
    """`quick` compiles five times as fast, into code that runs at under half the speed.

    `looping` is for a loop over the hops of one scene.
    """
    if jax.default_backend() != "cpu":
        return {}
    return known(_FAST_CODE | (_FAST_COMPILE if quick else {}) | (_LOOPING if looping else {}))
