"""Checks what each pass hands to the next. A failure here is a fault of the generator's own."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from nkf_jax.backends.c.ir import Call, Matrix, Node, Place, needed, offsets_read
from nkf_jax.backends.c.operations import ON_TILES, SIGNATURES, VIEWS, Op, Type
from nkf_jax.backends.c.schedule import Schedule
from nkf_jax.errors import BuildError

_DETAILS = {
    Op.LITERAL: float, Op.TABLE: np.ndarray, Op.SLOT: int, Op.LOAD: int, Op.SPLAT: int,
    Op.BLOCKS: tuple, Op.PICK: int, Op.MATVEC: Matrix, Op.CALL: Call,
}  # fmt: skip


class MalformedError(BuildError):
    def __init__(self, node: Node, problem: str) -> None:
        super().__init__(f"the C generator made a malformed {node.op}: {problem}")


def _wanted_types(node: Node) -> Sequence[Type]:
    if node.op in SIGNATURES:
        return SIGNATURES[node.op].operands
    if node.op in ON_TILES or node.op is Op.CALL:
        return [Type.ANY if node.op is Op.CALL else Type.FLOAT] * len(node.inputs)
    if node.op in VIEWS:
        return [Type.ANY]
    return [Type.FLOAT] if node.op in (Op.PICK, Op.RUNNING_SUM) else []


def _problems(node: Node) -> Iterator[str]:
    wanted = _wanted_types(node)
    if len(wanted) != len(node.inputs):
        yield f"it has {len(node.inputs)} operands"
    if not isinstance(node.detail, _DETAILS.get(node.op, object)):
        yield f"its detail is a {type(node.detail).__name__}"
    for x, type_ in zip(node.inputs, wanted, strict=True):
        if Type.ANY not in (x.type, type_) and x.type is not type_:
            yield f"it takes the {x.type.name.lower()} result of a {x.op}"
        if x.op in ON_TILES and node.op is not Op.PICK:
            yield f"it takes a {x.op} whole"
    if node.is_lane:
        for x in node.inputs[node.op is Op.MATVEC :]:
            if x.op in (Op.TABLE, Op.SLOT, Op.CALL) or (
                x.op is not Op.LITERAL and x.size != node.size
            ):
                yield f"it has {node.size} lanes, and takes a {x.op} of {x.size}"
    if node.op in VIEWS:
        read = offsets_read(node)
        if read.min() < 0 or read.max() >= node.inputs[0].size:
            yield f"it reads value {read.max()} of {node.inputs[0].size}"
    if node.op is Op.PICK:
        (rows,) = node.inputs
        count = rows.detail.rows if rows.op is Op.MATVEC else len(rows.inputs)
        if rows.op not in ON_TILES or not 0 <= node.detail < count:
            yield f"it picks row {node.detail} of a {rows.op}"
    if node.op is Op.CALL:
        listed = (x for a in node.detail.arguments for x in (a if type(a) is tuple else [a]))
        for place in (x for x in listed if isinstance(x, Place)):
            if not 0 <= place.offset < place.node.size:
                yield f"it reads value {place.offset} of {place.node.size}"


def verify_graph(results: Sequence[Node]) -> None:
    """Operands have the right number, type and length, and come before their readers."""
    earlier: set[Node] = set()
    for node in needed(results):
        for problem in _problems(node):
            raise MalformedError(node, problem)
        if not earlier.issuperset(node.operands):
            raise MalformedError(node, "it comes before an operand")
        earlier.add(node)


def _sources(node: Node, made: dict[Node, int]) -> Iterator[Node]:
    """The computed rows that a node reads, through views and choices that are made again."""
    for x in node.operands:
        yield from [x] if x in made else _sources(x, made)


def verify_schedule(plan: Schedule) -> None:
    """What is read was computed before and is stored, and no two live rows share their memory."""
    made = {node: time for time, step in enumerate(plan.steps) for node in step}
    ends = {node: len(plan.steps) for node, _ in plan.copies}
    for node, time in made.items():
        for source in _sources(node, made):
            if made[source] > time or (made[source] < time and source not in plan.offsets):
                raise MalformedError(node, f"it reads a {source.op} that is not there")
            ends[source] = max(ends.get(source, 0), time)
    scratch = [node for node in made if plan.offsets.get(node, -1) >= plan.reserved]
    scratch.sort(key=lambda node: (plan.offsets[node], made[node]))
    for first, second in itertools.pairwise(scratch):
        distance = plan.offsets[second] - plan.offsets[first]
        if 0 < distance < first.room or (not distance and made[second] <= ends[first]):
            raise MalformedError(second, f"it overwrites a {first.op} that is still needed")
