"""Writes a schedule as C. The functions that it calls are in `support/`."""

from typing import Any

from nkf_jax.backends.c.constants import Tables, c_float
from nkf_jax.backends.c.ir import WIDEST, Call, Node, Place
from nkf_jax.backends.c.loops import loop_source
from nkf_jax.backends.c.operations import Op
from nkf_jax.backends.c.order import flag_test
from nkf_jax.backends.c.schedule import Schedule

_MOST_RUNS_WRITTEN_OUT = 24
_MOST_RUNS_IN_ALL = 4000
"""A compiler's time grows faster than a function does, and a batch's gradient has many more."""
_SPACES = "slots", "scratch", "constants"


def _is_short_gather(node: Node) -> bool:
    return node.detail.function == "gather" and node.detail.arguments[1] <= _MOST_RUNS_WRITTEN_OUT


def _written_out(plan: Schedule) -> set[Node]:
    short = {node for node, *_ in plan.steps if node.op is Op.CALL and _is_short_gather(node)}
    return short if sum(node.detail.arguments[1] for node in short) <= _MOST_RUNS_IN_ALL else set()


def _only_if(tests: list[str], lines: list[str]) -> list[str]:
    if not (tests and lines):
        return lines
    return [f"if ({' && '.join(tests)}) {{", *(f"    {line}" for line in lines), "}"]


def _guard(node: Node, plan: Schedule) -> list[str]:
    return [f"*({plan.pointer(node.guard)}) != 0"] if node.guard else []


def _resets(plan: Schedule, time: int) -> list[str]:
    fills: dict[tuple[str, ...], list[str]] = {}
    for node in (node for node, before in plan.resets.items() if before == time):
        value, row = node.inputs[2:]
        fills.setdefault((*_guard(node, plan), flag_test(node, plan)), []).append(
            f"fill_row(slots + {row.inputs[0].detail}, {node.size}, {c_float(value.detail)});"
        )
    return [line for tests, lines in fills.items() for line in _only_if([*tests], lines)]


def _copies(node: Node, plan: Schedule, tables: Tables) -> list[str]:
    """A gather, run by run. With their sizes in sight, a compiler needs no loop for most."""
    runs, lines, to = node.detail.arguments[0], [], 0
    for (source, offset), step, count in zip(runs[::3], runs[1::3], runs[2::3], strict=True):
        start = (
            f"constants + {tables.constant(source) + offset}"
            if source.is_constant
            else plan.pointer(source, offset)
        )
        places = f"{plan.pointer(node, to)}, {start}"
        is_usual = (step, count) == (1, WIDEST)
        lines.append(
            f"copy_widest({places});" if is_usual else f"copy_run({places}, {step}, {count});"
        )
        to += count
    return lines


def _call(node: Node, plan: Schedule, tables: Tables) -> str:
    def number(x: Any) -> Any:
        if not isinstance(x, Place):
            return x
        if x.node.is_constant:
            space, offset = "constants", tables.constant(x.node) + x.offset
        else:
            space, offset = plan.place(*x)
        return 4 * offset + _SPACES.index(space)

    call: Call = node.detail
    arguments = [
        str(number(x)) if isinstance(x, str | int | Place) else tables.integers(map(number, x))
        for x in call.arguments
    ]
    return f"{call.function}({plan.pointer(node)}, memory, {', '.join(arguments)});"


def routine_source(name: str, plan: Schedule, tables: Tables) -> str:
    """`static void name(float *slots, float *scratch)`, after a function for each of its loops."""
    loops, written_out = list[str](), _written_out(plan)
    body = [f"const float *const memory[] = {{{', '.join(_SPACES)}}};", "(void)memory;"]
    for time, step in enumerate(plan.steps):
        body += _resets(plan, time)
        if step[0].op is not Op.CALL:
            loop = f"{name}_loop_{len(loops)}"
            loops.append(loop_source(loop, step, plan, tables))
            lines = [f"{loop}(slots, scratch);"]
        elif step[0] in written_out:
            lines = _copies(step[0], plan, tables)
        else:
            lines = [_call(step[0], plan, tables)]
        body += _only_if(_guard(step[0], plan), lines)
    for node, slot in plan.copies:
        places = f"slots + {slot.detail}, {plan.pointer(node)}"
        body += _only_if(_guard(node, plan), [f"memcpy({places}, {slot.size} * sizeof(float));"])
    head = f"static void {name}(float *slots, float *scratch) {{"
    return "\n".join([*loops, "\n    ".join([head, *body]) + "\n}\n"])
