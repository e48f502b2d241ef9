"""Folds sums, scalings and biases into the constant matrices before them.

A GRU's gate, `(W x + a + U h + b) / 2`, so becomes one row of one product, with a bias.
"""

import collections
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nkf_jax.backends.c.ir import Graph, Matrix, Node, needed
from nkf_jax.backends.c.operations import Op


class _Linear(NamedTuple):
    """The sum of the bias, and of some rows of products, each times a factor."""

    terms: tuple[tuple[Node, float], ...]
    bias: float = 0.0

    def times(self, factor: float) -> "_Linear":
        return _Linear(tuple((pick, x * factor) for pick, x in self.terms), self.bias * factor)

    def plus(self, other: "_Linear") -> "_Linear":
        return _Linear(self.terms + other.terms, self.bias + other.bias)


def _is_constant_row(node: Node) -> bool:
    product = node.inputs[0] if node.op is Op.PICK else node
    return node is not product and product.op is Op.MATVEC and product.inputs[0].op is Op.TABLE


def _combined(op: Op, parts: list[_Linear]) -> _Linear | None:
    first, last = parts[0], parts[-1]
    if op in (Op.ADD, Op.SUB):
        return first.plus(last.times(1 if op is Op.ADD else -1))
    if op is Op.MUL and not last.terms:
        return first.times(last.bias)
    return first.times(-1) if op is Op.NEG else None


def _last_linear(results: Sequence[Node]) -> dict[Node, _Linear]:
    """Nodes that are linear in constant products, and that no other such node takes in."""
    nodes, found = needed(results), dict[Node, _Linear]()
    readers = collections.Counter([*results, *(x for node in nodes for x in node.inputs)])
    for node in nodes:
        variables = [x for x in node.inputs if x.op is not Op.LITERAL]
        if _is_constant_row(node):
            found[node] = _Linear(((node, 1.0),))
        elif any(not np.isfinite(x.detail) for x in node.inputs if x.op is Op.LITERAL):
            continue
        elif variables and all(x in found and readers[x] == 1 for x in variables):
            parts = [found.get(x) or _Linear((), x.detail) for x in node.inputs]
            if linear := _combined(node.op, parts):
                found[node] = linear
                for x in variables:
                    del found[x]
    return found


def _one_product(graph: Graph, products: Sequence[Node], rows: Sequence[_Linear]) -> Node:
    table = {x: np.zeros((len(x.inputs) - 1, len(rows))) for x in products}
    for number, row in enumerate(rows):
        for pick, factor in row.terms:
            product = pick.inputs[0]
            old = product.inputs[0].detail.reshape(-1, product.detail.rows)
            table[product][:, number] += factor * old[:, pick.detail]
    values = graph.table(np.vstack([*table.values(), [row.bias for row in rows]]))
    vector = [x for product in products for x in product.inputs[1:]]
    matrix = Matrix(0, len(rows), 1, len(rows), biased=True)
    return graph.add(Op.MATVEC, (values, *vector), products[0].size, matrix)


def fold_layers(graph: Graph, results: Sequence[Node]) -> None:
    """Changes nodes in place, so nothing may be added to the graph afterwards."""
    groups: dict[tuple[Node | None, tuple[Node, ...]], dict[Node, _Linear]] = (
        collections.defaultdict(dict)
    )
    for node, linear in _last_linear(results).items():
        products = {pick.inputs[0] for pick, _ in linear.terms}
        groups[node.guard, tuple(sorted(products, key=lambda x: x.number))][node] = linear
    folded = []
    for (guard, factors), rows in groups.items():
        with graph.under(guard):
            folded.append(_one_product(graph, factors, list(rows.values())))
    for product, rows in zip(folded, groups.values(), strict=True):
        for number, node in enumerate(rows):
            node.op, node.inputs, node.detail = Op.PICK, (product,), number
