"""In what order one loop computes its values, and when it stores them."""

from nkf_jax.backends.c.constants import c_float
from nkf_jax.backends.c.ir import Node
from nkf_jax.backends.c.operations import SLOW, Op
from nkf_jax.backends.c.schedule import Group, Schedule, slow_depths

_TESTS = {Op.IF_LT: "<", Op.IF_LE: "<=", Op.IF_EQ: "==", Op.IF_NE: "!="}


def flag_test(node: Node, plan: Schedule) -> str:
    left, right = (
        c_float(x.detail) if x.op is Op.LITERAL else f"*({plan.pointer(x.inputs[0], x.detail)})"
        for x in node.inputs[:2]
    )
    return f"{left} {_TESTS[node.op]} {right}"


def in_order(step: Group, plan: Schedule) -> list[Node]:
    """Each result is followed to its end before the next begins.

    Slow operations come first, and side by side where they can be, so that their waits overlap.
    """
    members, done = set(step), dict[Node, None]()
    waits = slow_depths({node: node.inputs for node in step})
    slow = sorted((node for node in step if node.op in SLOW), key=waits.__getitem__)
    stack = [*slow, *(node for node in step if node in plan.offsets)][::-1]
    while stack:
        missing = next((x for x in stack[-1].inputs if x in members and x not in done), None)
        if missing:
            stack.append(missing)
        else:
            done[stack.pop()] = None
    return list(done)


def store_times(order: list[Node], plan: Schedule) -> dict[Node, int]:
    """A result is stored once nothing is left to read what it overwrites."""
    members, last_read = set(order), {}
    for time, node in enumerate(order):
        waiting = list(node.inputs)
        while waiting:
            x = waiting.pop()
            if x.op is Op.SLOT:
                last_read[x.detail] = time
            elif x not in members and x not in plan.offsets:
                waiting += x.inputs
    return {
        node: max(time, last_read.get(plan.offsets[node], 0))
        for time, node in enumerate(order)
        if node in plan.offsets and node.op is not Op.RUNNING_SUM
    }


def held_by_flags(order: list[Node], plan: Schedule) -> dict[Node, str]:
    """State that one flag keeps as it was, with the flag's test. Such a store is only skipped."""
    members, read = set(order), {x for node in order for x in node.inputs}

    def is_old(x: Node, node: Node) -> bool:
        x = x.inputs[-1] if x in plan.resets else x
        is_slot = x.op is Op.LOAD and x.inputs[0].op is Op.SLOT
        return is_slot and x.inputs[0].detail + x.detail == plan.offsets[node]

    return {
        node: flag_test(node, plan)
        for node in order
        if node.tests_a_flag and node in plan.offsets and node not in read
        if node.inputs[3] in members and is_old(node.inputs[2], node)
    }
