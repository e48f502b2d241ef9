"""The generator's own form of a computation: a graph whose nodes are rows of floats.

A row is the last axis of an array, which is most often the bins. A *lane* node is one arithmetic
operation on whole rows, and becomes one statement in a loop over vectors. A *call* is a function
of the runtime, which needs its operands in memory.
"""

import contextlib
import dataclasses
import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from nkf_jax.backends.c.operations import CHOICES, IN_MEMORY, SIGNATURES, VIEWS, Op, Type
from nkf_jax.errors import BuildError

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
    """`detail` is a value, an array, offsets, a row's number, a `Matrix` or a `Call`."""

    number: int
    op: Op
    inputs: tuple["Node", ...]
    size: int
    detail: Any
    guard: "Node | None" = None
    """A flag. While it is 0, this node is not computed, and its memory holds anything."""

    @property
    def operands(self) -> tuple["Node", ...]:
        """All that must be computed first."""
        return (*self.inputs, self.guard) if self.guard else self.inputs

    @property
    def type(self) -> Type:
        if self.op in VIEWS or self.op is Op.COPY:
            return self.inputs[0].type
        if self.op in SIGNATURES:
            return SIGNATURES[self.op].result
        return Type.ANY if self.op in (Op.SLOT, Op.CALL) else Type.FLOAT

    @property
    def is_lane(self) -> bool:
        return self.op not in IN_MEMORY

    @property
    def is_constant(self) -> bool:
        return self.op in (Op.LITERAL, Op.TABLE)

    @property
    def room(self) -> int:
        return WIDEST if self.op is Op.RUNNING_SUM else spaced(self.size)

    @property
    def tests_a_flag(self) -> bool:
        """Whether this is a choice that is the same in every lane."""
        return self.op in CHOICES.values() and all(
            x.op is Op.LITERAL or (x.op is Op.SPLAT and not x.inputs[0].is_constant)
            for x in self.inputs[:2]
        )

    @property
    def only_chooses(self) -> bool:
        """Between rows that are in memory already."""
        return self.op in CHOICES.values() and not any(x.is_lane for x in self.inputs)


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


def offsets_read(view: Node) -> np.ndarray:
    """For each lane of a view, the offset in its operand."""
    if view.op is Op.BLOCKS:
        return np.add.outer(view.detail, np.arange(WIDEST)).ravel()
    return view.detail + np.arange(view.size) * (view.op is Op.LOAD)


def _is(node: Node, value: float) -> bool:
    return node.op is Op.LITERAL and node.detail == value


def _is_leaky_relu(test: Node, if_false: Node, x: Node) -> bool:
    """`x if 0 <= x else slope * x`, with a slope that makes it the larger of the two."""
    if test.op not in (Op.LE, Op.LT) or if_false.op is not Op.MUL:
        return False
    (zero, tested), (scaled, slope) = test.inputs, if_false.inputs
    fits = slope.op is Op.LITERAL and -np.inf < slope.detail < 1 and slope.detail != 0
    return _is(zero, 0) and tested is scaled is x and fits


def _has_exact_reciprocal(node: Node) -> bool:
    if node.op is not Op.LITERAL:
        return False
    mantissa, exponent = math.frexp(node.detail)
    return abs(mantissa) == 0.5 and abs(exponent) < 120


def needed(results: Sequence[Node]) -> list[Node]:
    """In the order in which they were made, except that a product comes before its first row."""
    seen, waiting = set(results), list(results)
    while waiting:
        fresh = set(waiting.pop().operands) - seen
        seen |= fresh
        waiting += fresh
    order: dict[Node, None] = {}
    for node in sorted(seen, key=lambda node: node.number):
        if node.op is Op.PICK:
            order |= dict.fromkeys([node.inputs[0].inputs[0], node.inputs[0]])
        order[node] = None
    return list(order)


class Graph:
    """Makes each distinct node once."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.guards: set[Node] = set()
        self._known: dict[Hashable, Node] = {}
        self._guard: Node | None = None

    @contextlib.contextmanager
    def under(self, guard: Node | None) -> Iterator[Node | None]:
        """What is added meanwhile has this guard. Yields the one that was in force."""
        outer, self._guard = self._guard, guard
        self.guards |= {guard} if guard else set()
        try:
            yield outer
        finally:
            self._guard = outer

    def add(self, op: Op, inputs: tuple[Node, ...], size: int, detail: Any = None) -> Node:
        guard = self._guard if op is Op.CALL or op not in IN_MEMORY else None
        key = op, inputs, size, guard, detail.tobytes() if op is Op.TABLE else detail
        if key not in self._known:
            if len(self.nodes) > _MOST_NODES:
                raise BuildError("the model is too large for the C generator")
            self._known[key] = Node(len(self.nodes), op, inputs, size, detail, guard)
            self.nodes.append(self._known[key])
        return self._known[key]

    def literal(self, value: Any) -> Node:
        return self.add(Op.LITERAL, (), 1, float(np.float32(value)))

    def table(self, values: np.ndarray) -> Node:
        return self.add(Op.TABLE, (), values.size, np.asarray(values, np.float32).ravel())

    def call(self, size: int, function: str, *arguments: Any) -> Node:
        flat = (x for a in arguments for x in (a if type(a) is tuple else [a]))
        inputs = tuple(dict.fromkeys(x.node for x in flat if isinstance(x, Place)))
        return self.add(Op.CALL, inputs, size, Call(function, arguments))

    def picks(self, rows: Node, count: int) -> list[Node]:
        return [self.add(Op.PICK, (rows,), rows.size, number) for number in range(count)]

    def lane(self, op: Op, size: int, *inputs: Node) -> Node:
        """What is simplified keeps its value, NaN and infinity too. Only a zero's sign may not."""
        _, result, meaning = SIGNATURES[op]
        if meaning and result is Type.FLOAT and all(x.op is Op.LITERAL for x in inputs):
            with np.errstate(all="ignore"):
                return self.literal(meaning(*(np.float32(x.detail) for x in inputs)))
        if op in (Op.ADD, Op.MUL, Op.MAX, Op.MIN):
            inputs = tuple(sorted(inputs, key=lambda x: (x.op is Op.LITERAL, x.number)))
        return self._simpler(op, size, inputs[0], inputs[-1]) or self.add(op, inputs, size)

    def select(self, size: int, test: Node, if_false: Node, if_true: Node) -> Node:
        if test.op is Op.LITERAL or if_false is if_true:
            return if_false if _is(test, 0) else if_true
        if _is_leaky_relu(test, if_false, if_true):
            return self.lane(Op.LARGER, size, if_true, if_false)
        compared = test.inputs if test.op in CHOICES else (test, self.literal(0))
        return self.add(CHOICES.get(test.op, Op.IF_NE), (*compared, if_true, if_false), size)

    def _simpler(self, op: Op, size: int, a: Node, b: Node) -> Node | None:
        if (op in (Op.ADD, Op.SUB) and _is(b, 0)) or (op in (Op.MUL, Op.DIV) and _is(b, 1)):
            return a
        if op in (Op.MAX, Op.MIN) and b.op is Op.LITERAL and not math.isnan(b.detail):
            return self.lane(Op.LARGER if op is Op.MAX else Op.SMALLER, size, b, a)
        if op is Op.DIV and _has_exact_reciprocal(b):
            return self.lane(Op.MUL, size, a, self.literal(1 / b.detail))
        if op is Op.SUB and _is(a, 0):
            return self.lane(Op.NEG, size, b)
        return self._without_negation(op, size, a, b)

    def _without_negation(self, op: Op, size: int, a: Node, b: Node) -> Node | None:
        """A sign moves outwards until a sum absorbs it, so a conjugate costs nothing."""
        if op is Op.NEG and a.op is Op.NEG:
            return a.inputs[0]
        if op is Op.SUB and b.op is Op.NEG:
            return self.lane(Op.ADD, size, a, b.inputs[0])
        for negated, other in ((a, b), (b, a)):
            if negated.op is Op.NEG and op is Op.ADD:
                return self.lane(Op.SUB, size, other, negated.inputs[0])
            if negated.op is Op.NEG and op is Op.MUL:
                return self.lane(Op.NEG, size, self.lane(Op.MUL, size, other, negated.inputs[0]))
        return None
