"""Writes one loop over a row as C.

A loop with matrix products goes tile by tile, and stops at each product, so that a weight is
loaded once for the whole tile. What one pass over the tile hands to a later one is `kept`.
"""

import itertools
import operator
from collections.abc import Iterator

from nkf_jax.backends.c.constants import Tables, c_float
from nkf_jax.backends.c.ir import WIDEST, Matrix, Node
from nkf_jax.backends.c.operations import ON_TILES, Op
from nkf_jax.backends.c.order import held_by_flags, in_order, store_times
from nkf_jax.backends.c.schedule import Group, Schedule
from nkf_jax.backends.c.tiles import Kept, Run, bundles_of, runs_of, vector_of

_INFIX = {Op.ADD: "+", Op.SUB: "-", Op.MUL: "*", Op.DIV: "/"}


class _Loop:
    def __init__(self, step: Group, plan: Schedule, tables: Tables) -> None:
        self._plan, self._tables = plan, tables
        order = in_order(step, plan)
        stores: list[list[Node]] = [[] for _ in order]
        for node, time in store_times(order, plan).items():
            stores[time].append(node)
        self.held = held_by_flags(order, plan)
        self.flags = list(dict.fromkeys(self.held.values()))
        # A product's inputs are gathered in the pass before it, and stores follow it.
        passes = list(itertools.accumulate((x.op in ON_TILES for x in order), initial=0))
        self._last_pass: dict[Node, int] = {}
        for time, node in enumerate(order):
            stored = [x.inputs[-1] if x in self.held else x for x in stores[time]]
            for used, at in ((node.inputs, passes[time]), (stored, passes[time + 1])):
                for x in used:
                    owner = x.inputs[0] if x.op is Op.PICK else x
                    self._last_pass[owner] = max(at, self._last_pass.get(owner, 0))

        self._bundles = bundles_of(order)
        self.kept = Kept()
        self.passes: list[list[str]] = [[]]
        self.calls: list[str] = []
        self._places: dict[Node, int] = {}
        self._reserved: dict[Node, int] = {}
        self._names: dict[Node, str] = {}
        for time, node in enumerate(order):
            if node.op in ON_TILES:
                self._whole_tile(node)
            elif node.op is Op.RUNNING_SUM:
                place, term = plan.pointer(node), self._operand(node.inputs[0])
                self.passes[-1].append(f"running_sum({place}, {term}, i, {node.size});")
            elif node.op is Op.PICK:
                self._places[node] = self._places[node.inputs[0]] + WIDEST * node.detail
            elif node not in self.held:
                self._statement(node, f"v{time}")
            for x in stores[time]:
                self._store(x)

    def _store(self, node: Node) -> None:
        condition, value = "", node
        if test := self.held.get(node):
            condition, value = f"if (USUALLY(!hold{self.flags.index(test)})) ", node.inputs[-1]
        operand = self._operand(value)
        self.passes[-1].append(f"{condition}store({self._plan.pointer(node)} + i, {operand});")

    def _statement(self, node: Node, name: str) -> None:
        self.passes[-1].append(f"const vec {name} = {self._expression(node)};")
        self._names[node], now = name, len(self.calls)
        if self._last_pass[node] > now or node in self._bundles:
            if node not in self._reserved:
                bundle = self._bundles.get(node, [node])
                first = self.kept.take([self._last_pass[x] for x in bundle], now)
                self._reserved |= {x: first + WIDEST * i for i, x in enumerate(bundle)}
            self._places[node] = self._reserved[node]
            self.passes[-1].append(f"store(own + {self._places[node]}, {name});")

    def _row(self, node: Node) -> Run | None:
        if node in self._places:
            return Run("kept", self._places[node])
        if node in self._plan.resets:
            return self._row(node.inputs[-1])
        source, offset = (node.inputs[0], node.detail) if node.op is Op.LOAD else (node, 0)
        if source in self._plan.offsets:
            space, start = self._plan.place(source, offset)
            return Run(f"{space} + tile", start)
        return None

    def _gathered(self, vector: tuple[Node, ...]) -> list[Run]:
        """Rows that lie apart are copied side by side first."""
        now, runs, waiting = len(self.calls), list[Run](), iter(vector)
        for is_copied, some in itertools.groupby(runs_of([*map(self._row, vector)]), operator.not_):
            for run in [self._room(len([*some]), now)] if is_copied else filter(None, some):
                runs.append(run)
                for i, x in enumerate(itertools.islice(waiting, run.rows)):
                    if is_copied:
                        value = self._operand(x)
                        self.passes[-1].append(f"store(own + {run.first + WIDEST * i}, {value});")
        return runs

    def _room(self, rows: int, now: int) -> Run:
        return Run("kept", self.kept.take([now] * rows, now), rows=rows)

    def _whole_tile(self, node: Node) -> None:
        runs = self._gathered(vector_of(node))
        listed = ", ".join(f"{{{x.base} + {x.first}, {x.stride}, {x.rows}}}" for x in runs)
        matrix: Matrix | None = node.detail
        rows = matrix.rows if matrix else len(node.inputs)
        self._places[node] = self.kept.take([self._last_pass[node]] * rows, len(self.calls))
        arguments = [f"kept + {self._places[node]}", "lanes", f"RUNS({listed})"]
        if matrix:
            weights = self._pointer(node.inputs[0], matrix.offset, lane=False)
            layout = f"{matrix.row_stride}, {matrix.column_stride}, {matrix.biased:d}"
            arguments += [str(rows), f"&(const matrix){{{weights}, {layout}}}"]
        self.calls.append(f"{node.op}({', '.join(arguments)});")
        self.passes.append([])
        self._names.clear()

    def _pointer(self, node: Node, offset: int, lane: bool) -> str:
        if node.op is Op.TABLE:
            return f"constants + {self._tables.constant(node) + offset}" + " + i" * lane
        return self._plan.pointer(node, offset) + " + i" * lane

    def _operand(self, node: Node) -> str:
        if node in self._names:
            return self._names[node]
        if node in self._places:
            return f"load(own + {self._places[node]})"
        if node in self._plan.resets:
            return self._operand(node.inputs[-1])
        if node.op is Op.LITERAL:
            return f"splat({c_float(node.detail)})"
        if node.op is Op.SPLAT:
            # Read once a pass: a compiler must take every store to have changed it.
            name = self._names[node] = f"s{node.number}"
            pointer = self._pointer(node.inputs[0], node.detail, lane=False)
            self.passes[-1].append(f"const vec {name} = broadcast({pointer});")
            return name
        if node.op is Op.LOAD:
            return f"load({self._pointer(node.inputs[0], node.detail, lane=True)})"
        if node.op is Op.BLOCKS:
            pointer = self._pointer(node.inputs[0], 0, lane=False)
            return f"load({pointer} + IN_BLOCKS({self._tables.integers(node.detail)}))"
        if node in self._plan.offsets:
            return f"load({self._pointer(node, 0, lane=True)})"
        return self._expression(node)

    def _expression(self, node: Node) -> str:
        operands = [self._operand(x) for x in node.inputs]
        if node.op in _INFIX:
            return f" {_INFIX[node.op]} ".join(operands)
        if node.op in (Op.NEG, Op.COPY):
            return "-" * (node.op is Op.NEG) + operands[0]
        return f"v_{node.op}({', '.join(operands)})"


def _block(head: str, lines: list[str]) -> list[str]:
    return [f"{head} {{", *(f"    {line}" for line in lines), "}"]


def _tile(loop: _Loop) -> Iterator[str]:
    for statements, call in itertools.zip_longest(loop.passes, loop.calls):
        yield from _block("EACH_VECTOR", ["OWN_ROWS;", *statements]) if statements else []
        yield from [call] if call else []


def loop_source(name: str, step: Group, plan: Schedule, tables: Tables) -> str:
    loop, size = _Loop(step, plan, tables), step[0].size
    if loop.calls:
        body = [
            f"ALIGNED float kept[{WIDEST * len(loop.kept.busy_until)}];",
            *_block(f"EACH_TILE({size})", list(_tile(loop))),
        ]
    else:
        body = _block(f"for (int i = 0; i < {size}; i += LANES)", loop.passes[0])
    flags = [f"const int hold{number} = {test};" for number, test in enumerate(loop.flags)]
    sums = [f"store({plan.pointer(x)}, splat(0));" for x in step if x.op is Op.RUNNING_SUM]
    head = f"static NOINLINE void {name}(float *__restrict slots, float *__restrict scratch)"
    return "\n".join(_block(head, ["(void)slots, (void)scratch;", *flags, *sums, *body])) + "\n"
