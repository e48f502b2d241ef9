"""Writes a schedule as C. The functions that it calls are in `runtime/`."""

import textwrap
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from nkf_jax.backends.c.nodes import WIDEST, Call, Matrix, Node, Place, padded
from nkf_jax.backends.c.schedule import Schedule, Step

_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/"}
_BLOCK_ROWS = 12
"""Sums that fit in the registers of AVX2, beside a weight and an input."""


def c_float(value: float) -> str:
    if not np.isfinite(value):
        return {"nan": "NAN", "inf": "INFINITY", "-inf": "-INFINITY"}[str(value)]
    return f"{np.float32(value)!s}f" if value else "0"


def c_array(declaration: str, items: Iterable[object]) -> str:
    rows = textwrap.wrap(", ".join(map(str, items)) or "0", 96, break_on_hyphens=False)
    return "\n    ".join([f"{declaration}[] = {{", *rows]) + "\n};\n"


class Tables:
    """The constants and the lists of offsets that all of one file's routines share."""

    def __init__(self) -> None:
        self._constants: dict[bytes, int] = {}
        self._floats: list[float] = []
        self._lists: dict[tuple[int, ...], int] = {}
        self._integers: list[int] = []

    def constant(self, node: Node) -> int:
        values = np.atleast_1d(np.asarray(node.detail, np.float32))
        if values.tobytes() not in self._constants:
            self._constants[values.tobytes()] = len(self._floats)
            self._floats += [*values.tolist(), *[0.0] * (padded(len(values)) - len(values))]
        return self._constants[values.tobytes()]

    def integers(self, values: Iterable[int]) -> str:
        values = tuple(values)
        if values not in self._lists:
            self._lists[values] = len(self._integers)
            self._integers += values
        return f"lists + {self._lists[values]}"

    def source(self) -> str:
        # A vector that starts at the last constant must still be within the array.
        floats = map(c_float, self._floats + [0.0] * WIDEST)
        return c_array("static const ALIGNED float constants", floats) + c_array(
            "static const int lists", self._integers
        )


class _Loop:
    """The statements of one loop. Each result is followed to its end before the next begins."""

    def __init__(self, step: Step, plan: Schedule, tables: Tables) -> None:
        self._members, self._plan, self._tables = set(step), plan, tables
        self._names: dict[Node, str] = {}
        self.lines: list[str] = []
        stored = [node for node in step if node in plan.offsets]
        self._unread = self._rows_read(step)
        self._waiting: list[Node] = []
        for node in stored:
            self._compute(node)
        self._store(everything=True)

    def _rows_read(self, step: Step) -> dict[int, set[Node]]:
        """For each offset in memory, the nodes that have yet to read what is there now."""
        readers: dict[int, set[Node]] = {}
        for node in step:
            waiting = list(node.inputs)
            while waiting:
                x = waiting.pop()
                if x.op == "slot":
                    readers.setdefault(x.detail, set()).add(node)
                elif x not in self._members and x not in self._plan.offsets:
                    waiting += x.inputs
        return readers

    def _store(self, everything: bool = False) -> None:
        for node in list(self._waiting):
            offset = self._plan.offsets[node]
            if everything or all(x in self._names for x in self._unread.get(offset, ())):
                self.lines.append(f"store(row + {offset}, {self._names[node]});")
                self._waiting.remove(node)

    def _pointer(self, node: Node, offset: int, lane: bool) -> str:
        if node.op == "table":
            return f"constants + {self._tables.constant(node) + offset}" + " + i" * lane
        return f"{'row' if lane else 'memory'} + {self._plan.offsets[node] + offset}"

    def _operand(self, node: Node) -> str:
        if node in self._names:
            return self._names[node]
        if node.op == "literal":
            return f"splat({c_float(node.detail)})"
        if node.op == "splat":
            return f"splat(*({self._pointer(node.inputs[0], node.detail, lane=False)}))"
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

    def _matvec(self, node: Node, name: str) -> Iterator[str]:
        matrix: Matrix = node.detail
        weights, *vector = node.inputs
        yield f"vec {name}[{matrix.rows}], {name}_in[{len(vector)}];"
        yield from (f"{name}_in[{i}] = {self._operand(x)};" for i, x in enumerate(vector))
        blocks = -(-matrix.rows // _BLOCK_ROWS)
        sizes = (
            matrix.rows,
            -(-matrix.rows // blocks),
            len(vector),
            matrix.row_stride,
            matrix.column_stride,
        )
        pointer = self._pointer(weights, matrix.offset, lane=False)
        yield f"matvec({name}, {name}_in, {pointer}, {', '.join(map(str, sizes))});"

    def _compute(self, wanted: Node) -> None:
        stack = [wanted]
        while stack:
            node = stack[-1]
            missing = [x for x in node.inputs if x in self._members and x not in self._names]
            if missing:
                stack.append(missing[0])
                continue
            if stack.pop() in self._names:
                continue
            name = f"v{len(self._names)}"
            if node.op == "pick":
                name = f"{self._names[node.inputs[0]]}[{node.detail}]"
            elif node.op == "matvec":
                self.lines += self._matvec(node, name)
            else:
                self.lines.append(f"const vec {name} = {self._expression(node)};")
            self._names[node] = name
            self._waiting += [node] * (node in self._plan.offsets)
            self._store()


def _call(node: Node, plan: Schedule, tables: Tables) -> str:
    def number(x: Any) -> Any:
        if not isinstance(x, Place):
            return x
        if x.node.op in ("table", "literal"):
            return ~(tables.constant(x.node) + x.offset)
        return plan.offsets[x.node] + x.offset

    call: Call = node.detail
    arguments = [
        str(number(x)) if isinstance(x, str | int | Place) else tables.integers(map(number, x))
        for x in call.arguments
    ]
    return f"{call.function}(memory + {plan.offsets[node]}, memory, {', '.join(arguments)});"


def routine_source(name: str, plan: Schedule, tables: Tables) -> str:
    """`static void name(float *memory)`, after a function for each of its loops."""
    loops: list[str] = []
    body = []
    for step in plan.steps:
        if step[0].op == "call":
            body.append(_call(step[0], plan, tables))
            continue
        loop = f"{name}_loop_{len(loops)}"
        statements = "\n        ".join(_Loop(step, plan, tables).lines)
        loops.append(
            f"static NOINLINE void {loop}(float *memory) {{\n"
            f"    for (int i = 0; i < {step[0].size}; i += LANES) {{\n"
            f"        float *const row = memory + i;\n        {statements}\n    }}\n}}\n"
        )
        body.append(f"{loop}(memory);")
    for node, slot in plan.copies:
        places = f"memory + {slot.detail}, memory + {plan.offsets[node]}"
        body.append(f"memcpy({places}, {slot.size} * sizeof(float));")
    return "\n".join(
        [*loops, "\n    ".join([f"static void {name}(float *memory) {{", *body]) + "\n}\n"]
    )
