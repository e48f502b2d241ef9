"""Puts the graph's nodes into loops and calls, and gives each stored row its place in memory."""

import collections
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from nkf_jax.backends.c.ir import Node, Place, needed
from nkf_jax.backends.c.operations import ON_TILES, SLOW, VIEWS, Op

_SHORTEST_PART, _MOST_CROSSING = 12, 20

Group = list[Node]
"""One call, or the lane nodes of one loop."""


class Schedule(NamedTuple):
    steps: list[Group]
    offsets: dict[Node, int]
    """Of every node that is in memory. The scratch space counts on from the slots."""
    copies: list[tuple[Node, Node]]
    """Results that could not be computed straight into their slots, with those slots."""
    reserved: int
    scratch: int
    """Floats for the slots, and for all else."""
    resets: dict[Node, int]
    """Choices that are made in the slot itself, each before the step of this number."""

    def place(self, node: Node, offset: int = 0) -> tuple[str, int]:
        """The name of its space in C, and its offset there."""
        start = self.offsets[node] + offset
        return ("slots", start) if start < self.reserved else ("scratch", start - self.reserved)

    def pointer(self, node: Node, offset: int = 0) -> str:
        return "{} + {}".format(*self.place(node, offset))


def _repeatable(nodes: Sequence[Node], results: Sequence[Node]) -> set[Node]:
    """Each loop that needs one of these makes it again, which beats storing it."""
    stored = {x for node in nodes if not node.is_lane for x in node.inputs} | set(results)
    stored |= {node.guard for node in nodes if node.guard}
    return {node for node in nodes if node.only_chooses and node not in stored}


def _resets(
    nodes: Sequence[Node], repeatable: set[Node], results: Sequence[tuple[Node, Node]]
) -> set[Node]:
    """Where one stored flag replaces a row of state by a constant, a branch beats a blend.

    The row must be one that is sure to be overwritten afterwards.
    """
    readers = collections.Counter(x for node in nodes for x in node.inputs)
    guards = {slot: node.guard for node, slot in results}

    def is_state(x: Node, guard: Node | None) -> bool:
        whole = x.op is Op.LOAD and x.inputs[0] in guards and x.size == x.inputs[0].size
        return (
            whole
            and readers[x] == readers[x.inputs[0]] == 1
            and guards[x.inputs[0]] in (None, guard)
        )

    return {
        node
        for node in repeatable
        if node.tests_a_flag and node.inputs[2].op is Op.LITERAL
        if is_state(node.inputs[3], node.guard)
    }


def _reads(node: Node, repeatable: set[Node]) -> Iterator[tuple[Node, bool]]:
    """What a node reads, and whether each lane reads only the same lane of it, in one loop."""
    if node.guard:
        yield node.guard, False
    for x in node.inputs:
        if x in repeatable:
            yield from _reads(x, repeatable)
        elif x.op in VIEWS:
            source = x.inputs[0]
            same_lane = x.detail == 0 and (x.op is Op.LOAD or node.size == 1)
            yield source, same_lane and source.op is Op.SLOT
        else:
            yield x, node.is_lane and x.is_lane and x.guard is node.guard


def _kind(node: Node) -> tuple[int, int]:
    """Lane nodes of one kind can share a loop."""
    return node.size, node.guard.number if node.guard else -1


def _steps(nodes: Sequence[Node], repeatable: set[Node]) -> list[Group]:
    """A lane node joins the latest loop of its length, unless it needs something after that."""
    levels: dict[Node, int] = {}
    latest: dict[tuple[int, int], int] = collections.defaultdict(int)
    steps: dict[tuple[int, bool, tuple[int, int]], Group] = collections.defaultdict(list)
    for node in nodes:
        if node in repeatable or not (node.is_lane or node.op is Op.CALL):
            continue
        level = max(
            (
                levels[x] + (x.is_lane and not same_lane)
                for x, same_lane in _reads(node, repeatable)
                if x in levels
            ),
            default=0,
        )
        if node.is_lane:
            level = latest[_kind(node)] = max(level, latest[_kind(node)])
        levels[node] = level
        steps[level, node.is_lane, _kind(node) if node.is_lane else (node.number, 0)].append(node)
    return [steps[key] for key in sorted(steps)]


def _merged(steps: list[Group], repeatable: set[Node]) -> list[Group]:
    """A loop waits for the next one of its length, if nothing needs its whole rows before that."""
    merged: list[Group] = []
    waiting: dict[tuple[int, int], Group] = {}
    for step in steps:
        reads = (read for node in step for read in _reads(node, repeatable))
        whole = {x for x, same_lane in reads if not same_lane}
        waiting = {kind: loop for kind, loop in waiting.items() if whole.isdisjoint(loop)}
        if step[0].is_lane:
            earlier = waiting.get(_kind(step[0]), [])
            waiting[_kind(step[0])] = step = earlier + step
            earlier.clear()
        merged.append(step)
    return [step for step in merged if step]


def slow_depths(inputs: Mapping[Node, Sequence[Node]]) -> dict[Node, int]:
    """For a loop's nodes, in order: the slow operations that each must wait for, one by one."""
    waits: dict[Node, int] = {}
    for node, operands in inputs.items():
        waits[node] = max((waits.get(x, 0) for x in operands), default=0) + (node.op in SLOW)
    return waits


def _split(step: Group, repeatable: set[Node]) -> list[Group]:
    """A long chain of slow operations is cut where few values cross.

    A core can overlap the rounds of a short loop, but must wait within those of a long one.
    """
    if len(step) < 4 * _SHORTEST_PART or step[0].size < 128 or any(x.op in ON_TILES for x in step):
        return [step]
    inputs = {node: [x for x, _ in _reads(node, repeatable)] for node in step}
    waits = slow_depths(inputs)
    last_use = {
        x: waits[node] for node in sorted(step, key=waits.__getitem__) for x in inputs[node]
    }
    parts, rest = list[Group](), step
    for cut in range(max(waits.values())):
        part, later = ([x for x in rest if (waits[x] <= cut) is side] for side in (True, False))
        crossing = sum(last_use.get(x, 0) > cut for x in part)
        if min(len(part), len(later)) >= _SHORTEST_PART and crossing <= _MOST_CROSSING:
            parts, rest = [*parts, part], later
    return [*parts, rest]


def _works_in_place(node: Node, slot: Node) -> bool:
    """Whether this is a call that reads each value of the slot before it overwrites it."""
    if node.op is Op.CALL and node.detail.function == "update":
        return (
            node.detail.arguments[0] == Place(slot, 0) and node.detail.arguments[1].node is not slot
        )
    if node.op is not Op.CALL or node.detail.function != "gather":
        return False
    runs, written = node.detail.arguments[0], 0
    for place, step, count in zip(runs[::3], runs[1::3], runs[2::3], strict=True):
        if (
            isinstance(place, Place)
            and place.node is slot
            and (step != 1 or place.offset < written)
        ):
            return False
        written += count
    return True


def _updates_before(node: Node, last_read: dict[Node, int], made: dict[Node, int]) -> list[Node]:
    """The updates that lead to this one and are not read after it, so that all can share a row."""
    if not (node.op is Op.CALL and node.detail.function == "update"):
        return []
    (source, offset), values = node.detail.arguments[:2]
    is_update = source.op is Op.CALL and source.detail.function == "update"
    is_whole = offset == 0 and source.size == node.size and values.node is not source
    if is_update and is_whole and source.guard is node.guard and last_read[source] == made[node]:
        return [*_updates_before(source, last_read, made), source]
    return []


def schedule(results: Sequence[tuple[Node, Node]], reserved: int) -> Schedule:
    """`results` pairs each node with the slot that it must end in. Slots fill `reserved` floats."""
    wanted = [node for node, _ in results]
    nodes = needed(wanted)
    repeatable = _repeatable(nodes, wanted)
    fused = _merged(_steps(nodes, repeatable), repeatable)
    steps = [part for step in fused for part in _split(step, repeatable)]
    made = {node: time for time, step in enumerate(steps) for node in step}
    last_read: dict[Node, int] = {}
    read_across: dict[Node, int] = {}
    for node, time in made.items():
        for source, same_lane in _reads(node, repeatable):
            if made.get(source) != time:
                last_read[source] = time
            if not same_lane and not _works_in_place(node, source):
                read_across[source] = time

    offsets = {node: node.detail for node in nodes if node.op is Op.SLOT}
    copies = []
    for node, slot in results:
        earlier = [] if node in offsets else _updates_before(node, last_read, made)
        for chain in ([*earlier, node], [node]):
            time, is_free = made[chain[0]], not any(x in offsets or x in wanted for x in chain[:-1])
            is_free &= last_read.get(slot, -1) <= time and read_across.get(slot, -1) < time
            if is_free and node not in offsets:
                offsets |= dict.fromkeys(chain, slot.detail)
                break
        else:
            copies.append((node, slot))
            last_read |= dict.fromkeys(filter(None, (node, node.guard)), len(steps))

    size = reserved
    free: dict[int, list[int]] = collections.defaultdict(list)
    ending: dict[int, list[Node]] = collections.defaultdict(list)
    for time, step in enumerate(steps):
        for node in step:
            if node in last_read and node not in offsets:
                if not free[node.room]:
                    free[node.room].append(size)
                    size += node.room
                offsets[node] = free[node.room].pop()
                ending[last_read[node]].append(node)
        for node in ending[time]:
            free[node.room].append(offsets[node])
    in_slot = _resets(nodes, repeatable, results)
    resets: dict[Node, int] = {}
    for node, time in made.items():
        resets |= {x: time for x in node.inputs if x in in_slot and x not in resets}
    return Schedule(steps, offsets, copies, reserved, size - reserved, resets)
