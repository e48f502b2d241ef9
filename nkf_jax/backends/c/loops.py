"""Writes one loop over a row as C.

A loop with matrix products goes tile by tile, and stops at each product, so that a weight is
loaded once for the whole tile. What one pass over the tile hands to a later one is `kept`.
"""

import itertools
from collections.abc import Iterator

from nkf_jax.backends.c.nodes import WIDEST, Matrix, Node
from nkf_jax.backends.c.schedule import Group, Schedule
from nkf_jax.backends.c.tables import Tables, c_float

_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/"}
_ON_TILES = "matvec", "tanh_rows"
_SLOW = *_ON_TILES, "div", "sqrt", "exp", "log", "tanh"


def _in_order(step: Group, plan: Schedule) -> list[Node]:
    """Each result is followed to its end before the next begins.

    Slow operations come first, and side by side where they can be, so that their waits overlap.
    """
    members, done, waits = set(step), dict[Node, None](), dict[Node, int]()
    for node in step:
        before = max((waits.get(x, 0) for x in node.inputs), default=0)
        waits[node] = before + (node.op in _SLOW)
    slow = sorted((node for node in step if node.op in _SLOW), key=waits.__getitem__)
    stack = [*slow, *(node for node in step if node in plan.offsets)][::-1]
    while stack:
        missing = next((x for x in stack[-1].inputs if x in members and x not in done), None)
        if missing:
            stack.append(missing)
        else:
            done[stack.pop()] = None
    return list(done)


def _store_times(order: list[Node], plan: Schedule) -> dict[Node, int]:
    """A result is stored once nothing is left to read what it overwrites."""
    members, last_read = set(order), {}
    for time, node in enumerate(order):
        waiting = list(node.inputs)
        while waiting:
            x = waiting.pop()
            if x.op == "slot":
                last_read[x.detail] = time
            elif x not in members and x not in plan.offsets:
                waiting += x.inputs
    return {
        node: max(time, last_read.get(plan.offsets[node], 0))
        for time, node in enumerate(order)
        if node in plan.offsets
    }


class _Kept:
    """Hands out runs of a tile's rows, each until a given pass."""

    def __init__(self) -> None:
        self.busy_until: list[int] = []

    def take(self, count: int, now: int, until: int) -> int:
        free = "".join("." if end < now else "#" for end in self.busy_until) + "." * count
        first = free.index("." * count)
        self.busy_until[first : first + count] = [until] * count
        return first * WIDEST


class _Loop:
    def __init__(self, step: Group, plan: Schedule, tables: Tables) -> None:
        self._plan, self._tables = plan, tables
        order = _in_order(step, plan)
        stores: list[list[Node]] = [[] for _ in order]
        for node, time in _store_times(order, plan).items():
            stores[time].append(node)
        # A product's inputs are gathered in the pass before it, and stores follow it.
        passes = list(itertools.accumulate((x.op in _ON_TILES for x in order), initial=0))
        self._last_pass: dict[Node, int] = {}
        for time, node in enumerate(order):
            for used, at in ((node.inputs, passes[time]), (stores[time], passes[time + 1])):
                for x in used:
                    owner = x.inputs[0] if x.op == "pick" else x
                    self._last_pass[owner] = max(at, self._last_pass.get(owner, 0))

        self.kept = _Kept()
        self.passes: list[list[str]] = [[]]
        self.calls: list[str] = []
        self._places: dict[Node, int] = {}
        self._names: dict[Node, str] = {}
        for time, node in enumerate(order):
            if node.op in _ON_TILES:
                self._whole_tile(node)
            elif node.op == "pick":
                self._places[node] = self._places[node.inputs[0]] + WIDEST * node.detail
            else:
                self._statement(node, f"v{time}")
            for x in stores[time]:
                self.passes[-1].append(f"store(row + {plan.offsets[x]}, {self._operand(x)});")

    def _statement(self, node: Node, name: str) -> None:
        self.passes[-1].append(f"const vec {name} = {self._expression(node)};")
        self._names[node], now = name, len(self.calls)
        if self._last_pass[node] > now:
            self._places[node] = self.kept.take(1, now, self._last_pass[node])
            self.passes[-1].append(f"store(own + {self._places[node]}, {name});")

    def _whole_tile(self, node: Node) -> None:
        now, vector = len(self.calls), node.inputs[node.op == "matvec" :]
        matrix: Matrix | None = node.detail
        given = self.kept.take(len(vector), now, now if matrix else self._last_pass[node])
        for i, x in enumerate(vector):
            self.passes[-1].append(f"store(own + {given + WIDEST * i}, {self._operand(x)});")
        if matrix:
            self._places[node] = self.kept.take(matrix.rows, now, self._last_pass[node])
            weights = self._pointer(node.inputs[0], matrix.offset, lane=False)
            sizes = f"{matrix.rows}, {len(vector)}, {matrix.row_stride}, {matrix.column_stride}"
            self.calls.append(
                f"matvec(kept + {self._places[node]}, kept + {given}, lanes, {weights}, {sizes});"
            )
        else:
            self._places[node] = given
            self.calls.append(f"tanh_rows(kept + {given}, lanes, {len(vector)});")
        self.passes.append([])
        self._names.clear()

    def _pointer(self, node: Node, offset: int, lane: bool) -> str:
        if node.op == "table":
            return f"constants + {self._tables.constant(node) + offset}" + " + i" * lane
        return f"{'row' if lane else 'memory'} + {self._plan.offsets[node] + offset}"

    def _operand(self, node: Node) -> str:
        if node in self._names:
            return self._names[node]
        if node in self._places:
            return f"load(own + {self._places[node]})"
        if node in self._plan.resets:
            return self._operand(node.inputs[-1])
        if node.op == "literal":
            return f"splat({c_float(node.detail)})"
        if node.op == "splat":
            # Read once a pass: a compiler must take every store to have changed it.
            name = self._names[node] = f"s{node.number}"
            pointer = self._pointer(node.inputs[0], node.detail, lane=False)
            self.passes[-1].append(f"const vec {name} = splat(*({pointer}));")
            return name
        if node.op == "load":
            return f"load({self._pointer(node.inputs[0], node.detail, lane=True)})"
        if node in self._plan.offsets:
            return f"load({self._pointer(node, 0, lane=True)})"
        return self._expression(node)

    def _expression(self, node: Node) -> str:
        operands = [self._operand(x) for x in node.inputs]
        if node.op in _INFIX:
            return f" {_INFIX[node.op]} ".join(operands)
        if node.op in ("neg", "copy"):
            return "-" * (node.op == "neg") + operands[0]
        return f"v_{node.op}({', '.join(operands)})"


def _block(head: str, lines: list[str]) -> list[str]:
    return [f"{head} {{", *(f"    {line}" for line in lines), "}"]


def _tile(loop: _Loop) -> Iterator[str]:
    for statements, call in itertools.zip_longest(loop.passes, loop.calls):
        yield from _block("EACH_VECTOR", ["OWN_ROWS;", *statements])
        yield from [call] if call else []


def loop_source(name: str, step: Group, plan: Schedule, tables: Tables) -> str:
    loop, size = _Loop(step, plan, tables), step[0].size
    if loop.calls:
        body = [
            f"ALIGNED float kept[{WIDEST * len(loop.kept.busy_until)}];",
            *_block(f"EACH_TILE({size})", list(_tile(loop))),
        ]
    else:
        statements = ["float *const row = memory + i;", *loop.passes[0]]
        body = _block(f"for (int i = 0; i < {size}; i += LANES)", statements)
    return "\n".join(_block(f"static NOINLINE void {name}(float *memory)", body)) + "\n"
