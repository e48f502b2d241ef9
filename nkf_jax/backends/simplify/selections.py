"""Gathers, scatters and updates at constant places, as choices among their operands' elements."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Int

from nkf_jax.backends.tracing import as_in_jax, avals

INDEX_OPERANDS = {
    "gather": slice(1, 2),
    "scatter": slice(1, 2),
    "scatter-add": slice(1, 2),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
}


class Selection(NamedTuple):
    """The result is the sum of `terms`. Each numbers the elements of the operands that are no
    indices, laid end to end. -1 stands for `fill`."""

    terms: list[Int[np.ndarray, "..."]]
    fill: np.ndarray


def _sums(equation: JaxprEqn, x: np.ndarray, indices: Any, updates: np.ndarray) -> list[np.ndarray]:
    def added(updates: Any) -> Any:
        params = equation.params
        return lax.scatter_add(
            0 * x, indices, updates, params["dimension_numbers"], mode=params["mode"]
        )

    places = np.asarray(jax.vjp(added, updates)[1](x + 1)[0], int).ravel() - 1
    terms, waiting = [x], np.flatnonzero(places >= 0)
    while len(waiting):
        reached, firsts = np.unique(places[waiting], return_index=True)
        terms.append(np.full(x.shape, -1))
        terms[-1].flat[reached] = x.size + waiting[firsts]
        waiting = np.delete(waiting, firsts)
    return terms


def data_operands(equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """Those that are no indices."""
    data = list(operands)
    del data[INDEX_OPERANDS.get(equation.primitive.name, slice(0))]
    return data


def selection(equation: JaxprEqn, operands: Sequence[Any]) -> Selection:
    """JAX itself runs the operation, on arrays that hold their elements' numbers."""
    name, given, count = equation.primitive.name, list(operands), 0
    for place, aval in data_operands(equation, [*enumerate(avals(equation.invars))]):
        given[place] = np.arange(count, count + aval.size, dtype=np.float32).reshape(aval.shape)
        count += aval.size
    fill = np.asarray(equation.params.get("fill_value") or 0, avals(equation.outvars)[0].dtype)
    if name == "gather":
        equation = equation.replace(params=equation.params | {"fill_value": -1.0})
    with jax.ensure_compile_time_eval():
        terms = _sums(equation, *given) if name == "scatter-add" else as_in_jax(equation, given)
    return Selection([np.asarray(term, int) for term in terms], fill)
