"""The generator's own form of a computation: a graph whose nodes are rows of floats.

A row is the last axis of an array, which is most often the bins. A *lane* node is one arithmetic
operation on whole rows, and becomes one statement in a loop over vectors. A *call* is a function
of the runtime, which needs its operands in memory. Booleans and integers are floats too.
"""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from nkf_jax.backends.c.errors import BuildError

WIDEST = 16
"""Rows are padded to a multiple of this many floats, the widest vector there is."""
_MOST_NODES = 100_000
"""Every one is a statement, and a compiler would take too long over more."""


def padded(size: int) -> int:
    return -(-size // WIDEST) * WIDEST


def spaced(size: int) -> int:
    """The room for a row. An odd number of cache lines spreads rows over all of a cache's sets."""
    return padded(size) | WIDEST * (size > 4 * WIDEST)


@dataclasses.dataclass(eq=False)
class Node:
    """`op` is a lane operation, or one of these.

    literal      `detail` in every lane
    table        the constant array `detail`
    slot         an input or a piece of state, at the offset `detail` in memory
    load, splat  its input from the offset `detail` on, or that one value in every lane
    matvec       a small matrix times its other inputs
    tanh_rows    the tanh of each input
    pick         the row `detail` of one of those two
    running_sum  one vector, to which a loop adds every vector of its input
    call         `detail` is a `Call`
    """

    number: int
    op: str
    inputs: tuple["Node", ...]
    size: int
    detail: Any

    @property
    def is_lane(self) -> bool:
        return self.op not in ("literal", "table", "slot", "load", "splat", "call")

    @property
    def room(self) -> int:
        return WIDEST if self.op == "running_sum" else spaced(self.size)

    @property
    def tests_a_flag(self) -> bool:
        """Whether this is a choice that is the same in every lane."""
        return self.op.startswith("if_") and all(
            x.op == "literal" or (x.op == "splat" and x.inputs[0].op != "table")
            for x in self.inputs[:2]
        )

    @property
    def only_chooses(self) -> bool:
        """Between rows that are in memory already."""
        return self.op.startswith("if_") and not any(x.is_lane for x in self.inputs)


class Place(NamedTuple):
    node: Node
    offset: int


class Call(NamedTuple):
    """`function(result, memory, *arguments)`. A tuple becomes a table, and a place its offset."""

    function: str
    arguments: tuple[str | int | Place | tuple[int | Place, ...], ...]


class Matrix(NamedTuple):
    """Where a `matvec` finds its weights, within its first input."""

    offset: int
    rows: int
    row_stride: int
    column_stride: int
    biased: bool = False
    """Whether one more column holds a bias."""


COMPARISONS = {"lt": np.less, "le": np.less_equal, "eq": np.equal, "ne": np.not_equal}
LANE_OPS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "max": np.maximum,
    "min": np.minimum,
    "neg": np.negative,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "tanh": np.tanh,
    "floor": np.floor,
    "select": lambda condition, if_false, if_true: np.where(condition, if_true, if_false),
    **COMPARISONS,
}
"""What each means, for operands that are known already."""


def _is(node: Node, value: float) -> bool:
    return node.op == "literal" and node.detail == value


def _is_leaky_relu(test: Node, if_false: Node, x: Node) -> bool:
    """`x if 0 <= x else slope * x`, with a slope that makes it the larger of the two."""
    if test.op not in ("le", "lt") or if_false.op != "mul":
        return False
    (zero, tested), (scaled, slope) = test.inputs, if_false.inputs
    return _is(zero, 0) and tested is scaled is x and slope.op == "literal" and slope.detail < 1


def needed(results: Sequence[Node]) -> list[Node]:
    """In the order in which they were made, except that a product comes before its first row."""
    seen, waiting = set(results), list(results)
    while waiting:
        fresh = set(waiting.pop().inputs) - seen
        seen |= fresh
        waiting += fresh
    order: dict[Node, None] = {}
    for node in sorted(seen, key=lambda node: node.number):
        if node.op == "pick":
            order |= dict.fromkeys([node.inputs[0].inputs[0], node.inputs[0]])
        order[node] = None
    return list(order)


class Graph:
    """Makes each distinct node once."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._known: dict[Hashable, Node] = {}

    def add(self, op: str, inputs: tuple[Node, ...], size: int, detail: Any = None) -> Node:
        key = op, inputs, size, detail.tobytes() if op == "table" else detail
        if key not in self._known:
            if len(self.nodes) > _MOST_NODES:
                raise BuildError("the model is too large for the C generator")
            self._known[key] = Node(len(self.nodes), op, inputs, size, detail)
            self.nodes.append(self._known[key])
        return self._known[key]

    def literal(self, value: float) -> Node:
        return self.add("literal", (), 1, float(np.float32(value)))

    def table(self, values: np.ndarray) -> Node:
        return self.add("table", (), values.size, np.asarray(values, np.float32).ravel())

    def call(self, size: int, function: str, *arguments: Any) -> Node:
        flat = (x for a in arguments for x in (a if type(a) is tuple else [a]))
        inputs = tuple(dict.fromkeys(x.node for x in flat if isinstance(x, Place)))
        return self.add("call", inputs, size, Call(function, arguments))

    def picks(self, rows: Node, count: int) -> list[Node]:
        return [self.add("pick", (rows,), rows.size, number) for number in range(count)]

    def lane(self, op: str, size: int, *inputs: Node) -> Node:
        if all(x.op == "literal" for x in inputs):
            with np.errstate(all="ignore"):
                return self.literal(LANE_OPS[op](*(np.float32(x.detail) for x in inputs)))
        if op in ("add", "mul"):
            inputs = tuple(sorted(inputs, key=lambda x: (x.op == "literal", x.number)))
        return self._simpler(op, size, *inputs) or self.add(op, inputs, size)

    def _simpler(self, op: str, size: int, *inputs: Node) -> Node | None:
        a, b = inputs[0], inputs[-1]
        if op == "select":
            if a.op == "literal" or inputs[1] is b:
                return inputs[1] if _is(a, 0) else b
            if _is_leaky_relu(a, inputs[1], b):
                return self.lane("max", size, b, inputs[1])
            tested = a.inputs if a.op in COMPARISONS else (a, self.literal(0))
            comparison = a.op if a.op in COMPARISONS else "ne"
            return self.add(f"if_{comparison}", (*tested, b, inputs[1]), size)
        if (op in ("add", "sub") and _is(b, 0)) or (op in ("mul", "div") and _is(b, 1)):
            return a
        if (op == "mul" and _is(b, 0)) or (op == "div" and _is(a, 0)):
            return self.literal(0)
        if op == "div" and b.op == "literal" and b.detail:
            return self.lane("mul", size, a, self.literal(1 / b.detail))
        if op == "sub" and _is(a, 0):
            return self.lane("neg", size, b)
        return self._without_negation(op, size, a, b)

    def _without_negation(self, op: str, size: int, a: Node, b: Node) -> Node | None:
        """A sign moves outwards until a sum absorbs it, so a conjugate costs nothing."""
        if op == "neg" and a.op == "neg":
            return a.inputs[0]
        if op == "sub" and b.op == "neg":
            return self.lane("add", size, a, b.inputs[0])
        for negated, other in ((a, b), (b, a)):
            if negated.op == "neg" and op == "add":
                return self.lane("sub", size, other, negated.inputs[0])
            if negated.op == "neg" and op == "mul":
                return self.lane("neg", size, self.lane("mul", size, other, negated.inputs[0]))
        return None
