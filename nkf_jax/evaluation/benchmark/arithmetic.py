"""How much arithmetic a model needs, and how much the core can do."""

import functools
import math
import re
from collections.abc import Sequence
from typing import Any

import jax
from jax.extend.core import JaxprEqn

from nkf_jax.backends.c.compiler import SUPPORT, load_library
from nkf_jax.backends.jobs import Request
from nkf_jax.backends.traceable import traceable
from nkf_jax.backends.tracing import walk
from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.evaluation.benchmark.timing import timed

_CHAINS, _TURNS = 12, 10**7
_PEAK = f"""
float nkf_sink;
int nkf_peak(int seed) {{
    vec sums[{_CHAINS}];
    UNROLLED for (int i = 0; i < {_CHAINS}; i++) sums[i] = splat(seed + i);
    for (int turn = 0; turn < {_TURNS}; turn++)
        UNROLLED for (int i = 0; i < {_CHAINS}; i++) sums[i] = sums[i] * 0.999f + 0.001f;
    UNROLLED for (int i = 1; i < {_CHAINS}; i++) sums[0] += sums[i];
    memcpy(&nkf_sink, sums, sizeof nkf_sink);
    return LANES;
}}
"""


def multiply_adds_per_second(request: Request) -> float:
    """Products and elementwise multiplications. FFTs and the tracker are left out."""
    sizes, init, step, given = traceable(request)
    traced, count = jax.make_jaxpr(step)(jax.eval_shape(init), given), 0.0

    def rule(equation: JaxprEqn, _: list[Any], repeats: float = 1) -> Sequence[None]:
        nonlocal count
        kind, params = equation.primitive.name, equation.params
        avals: list[Any] = [variable.aval for variable in (*equation.invars, *equation.outvars)]
        if kind in ("dot_general", "mul", "integer_pow", "square"):
            summed = params["dimension_numbers"][0][0] if kind == "dot_general" else ()
            count += repeats * avals[-1].size * math.prod(avals[0].shape[axis] for axis in summed)
        elif kind == "cond":
            seldom = re.search(r"one_in_(\d+)", str(equation.source_info.name_stack))
            each_time = functools.partial(rule, repeats=repeats / int(seldom[1] if seldom else 1))
            for branch in params["branches"]:
                walk(branch, [None] * len(branch.in_avals), each_time, final=True)
        elif kind == "scan":
            each_turn = functools.partial(rule, repeats=params["length"])
            walk(params["jaxpr"], [None] * len(equation.invars), each_turn, final=True)
        return [None] * len(equation.outvars)

    walk(traced, [None] * len(traced.in_avals), rule, final=True)
    return count * SCENE_RATE / sizes.hop


def core_peak() -> float:
    """Multiply-adds a second, in independent chains that never leave the registers."""
    library = load_library((SUPPORT / "vectors.c").read_text("utf-8") + _PEAK)
    seconds = min(timed(lambda: library.nkf_peak(1)) for _ in range(10))
    return library.nkf_peak(1) * _CHAINS * _TURNS / seconds
