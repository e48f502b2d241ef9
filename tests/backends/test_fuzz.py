"""Random stateful programs, as generated C against JAX. `make slow` runs 2,000 of them.

A value is *exact* if it is a small multiple of a quarter, which every back end computes alike.
Only those reach comparisons, roundings and indices, so no rounding error can take another branch.
"""

import collections
import functools
import re
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from nkf_jax.backends.c import compile as compiler
from nkf_jax.backends.c import ir, verify
from nkf_jax.backends.c.constants import Tables
from nkf_jax.backends.c.operations import Op
from nkf_jax.backends.c.schedule import schedule
from tests.backends.generated import assert_same, in_c, in_jax

SHAPES = (7, 1), (1, 9), (3, 16), (8, 17), (7, 70)
FRAMES, IN_A_BUILD = 4, 25


class Value(NamedTuple):
    array: jax.Array
    exact: bool


def quarters(rng, *shape):
    return np.float32(rng.integers(-12, 13, shape) / 4)


def rounded(x):
    return jnp.floor(4 * jnp.clip(x, -4, 4)) / 4


class Builder:
    """Draws a program as it runs. Every value has one shape, so that any operation takes any."""

    def __init__(self, seed, values, weights, depth=0):
        self.rng, self.values = np.random.default_rng(seed), list(values)
        self.weights, self.depth = weights, depth
        self.rows, self.size = self.shape = values[0].array.shape

    def one_of(self, *options):
        return options[self.rng.integers(len(options))]

    def pick(self, exact=False):
        """Recent values more often, which makes chains."""
        pool = [x for x in self.values if x.exact or not exact]
        return (
            pool[-1 - min(int(self.rng.geometric(0.25)) - 1, len(pool) - 1)]
            if self.rng.random() < 0.5
            else self.one_of(*pool)
        )

    def element(self):
        return self.pick(exact=True).array[*self.rng.integers(self.shape).tolist()]

    def flag(self):
        return self.element() > 0

    def index(self):
        return (3 * self.element()).astype(jnp.int32)

    def made(self, array, *operands):
        exact = all(x.exact for x in operands)
        array = jnp.broadcast_to(array, self.shape)
        return Value(rounded(array) if exact else jnp.clip(array, -4, 4), exact)

    def arithmetic(self):
        a, b = self.pick(), self.pick()
        constant = self.one_of(0.0, 1.0, -0.5, quarters(self.rng, 1, self.size))
        other = self.one_of(b.array, b.array, -b.array, b.array[:1], b.array[:, -1:], constant)
        function = self.one_of(jnp.add, jnp.subtract, jnp.multiply, jnp.maximum, jnp.minimum)
        return self.made(function(*self.one_of((a.array, other), (other, a.array))), a, b)

    def smooth(self):
        function = self.one_of(
            jnp.tanh,
            jax.nn.sigmoid,
            lambda x: jnp.exp(-abs(x)),
            lambda x: jnp.log(1 + abs(x)),
            lambda x: x * lax.rsqrt(1 + x**2),
            lambda x: x / 3,
            lambda x: jnp.where(x >= 0, x, 0.1 * x),
        )
        return Value(function(self.pick().array), False)

    def integers(self):
        a, b = ((4 * self.pick(exact=True).array).astype(jnp.int32) for _ in range(2))
        function = self.one_of(lax.div, lax.rem, jnp.bitwise_xor, jnp.maximum, jnp.subtract)
        return Value(lax.rem(function(a * 1103515245, b), 13) / 4, True)

    def choice(self):
        a, b = self.pick(), self.pick()
        compare = self.one_of(jnp.less, jnp.greater_equal, jnp.equal, jnp.not_equal)
        test = compare(self.pick(exact=True).array, self.pick(exact=True).array)
        test = self.one_of(test, ~test | self.flag(), self.flag(), self.flag())
        return Value(jnp.where(test, self.one_of(a.array, 0.25), b.array), a.exact and b.exact)

    def view(self):
        a, b, axis = self.pick(), self.pick(), int(self.rng.integers(2))
        cut = self.one_of(1, self.shape[axis] // 2, self.shape[axis] - 1)
        heads, tails = (jnp.split(x.array, [cut], axis) for x in (a, b))
        array = self.one_of(
            lambda: jnp.concatenate([heads[1], tails[0]], axis),
            lambda: jnp.concatenate([tails[1], heads[0]], axis),
            lambda: jnp.flip(a.array, axis),
            lambda: a.array.T.reshape(self.shape),
            lambda: jnp.broadcast_to(a.array[-1:], self.shape),
            lambda: lax.pad(a.array, 0.5, [(0, 0, 0), (cut, -cut, 0)]),
        )()
        return Value(array, a.exact and b.exact)

    def reduction(self):
        a, axis = self.pick(), self.one_of(0, 1, None)
        function = self.one_of(jnp.max, jnp.min, *[jnp.sum] * a.exact, jnp.mean)
        result = function(self.one_of(a.array, a.array * a.array), axis, keepdims=True)
        return self.made(result, a._replace(exact=a.exact and function is not jnp.mean))

    def layer(self):
        def product(x):
            constant = np.float32(self.rng.choice([-0.25, -0.125, 0.125, 0.25], (self.rows,) * 2))
            return self.one_of(constant, constant, self.weights, self.weights.T) @ x.array

        a, b = self.pick(), self.pick()
        total = product(a) + quarters(self.rng, self.rows, 1)
        total = self.one_of(total, 0.5 * (total - product(b)), -total)
        return self.one_of(self.made(total, a, b), Value(jnp.tanh(total), False))

    def product(self):
        a, b, c = (self.pick(exact=True) for _ in range(3))
        return self.made((a.array @ b.array.T) @ c.array / 16, a)

    def update(self):
        a, b, i = self.pick(), self.pick(), self.index()
        part = b.array[:, : max(self.size // 3, 1)]
        array = self.one_of(
            lambda: lax.dynamic_update_slice(a.array, part, (0, i)),
            lambda: lax.dynamic_update_slice(a.array, a.array[:, : part.shape[1]], (0, i)),
            lambda: a.array.at[i].set(b.array[0]),
            lambda: a.array.at[-1].set(b.array[0]),
            lambda: lax.dynamic_slice_in_dim(jnp.hstack([a.array, b.array]), i, self.size, 1),
        )()
        return Value(array, a.exact and b.exact)

    def _body(self):
        """The same operations each time that it is traced."""
        seed, outer = self.rng.integers(1 << 30), [self.pick(exact=True), self.pick()]

        def body(*given):
            return Builder(seed, [*outer, *given], self.weights, self.depth + 1).grow(3)

        return body

    def branch(self):
        exact = self.one_of(True, False)
        bodies = [self._body() for _ in range(self.one_of(2, 3))]
        branches = [lambda x, body=body: body(Value(x, exact)).pick(exact).array for body in bodies]
        return Value(lax.switch(self.index(), branches, self.pick(exact).array), exact)

    def guarded(self, flag, old, new):
        """State that only one branch changes, which the C must leave in place otherwise."""
        change = self.one_of(
            lambda: new,
            lambda: jnp.clip(old + 1, -4, 4),
            lambda: jnp.hstack([old[:, 1:], new[:, :1]]),
            functools.partial(lax.dynamic_update_slice, old, new[:, :1], (0, self.index())),
            functools.partial(
                lambda reset: jnp.maximum(jnp.where(reset, 0.5, old), new), self.flag()
            ),
            functools.partial(lax.cond, self.flag(), lambda: old, lambda: -new),
        )
        return lax.cond(flag, *self.one_of((lambda: old, change), (change, lambda: old)))

    def scan(self):
        body, exact = self._body(), self.one_of(True, False)

        def turn(carry, x):
            inner = body(*(Value(v, exact) for v in (*carry, x)))
            return (inner.pick(exact).array, carry[0]), inner.pick(exact).array

        first, second, *inputs = (self.pick(exact).array for _ in range(4))
        last, outputs = lax.scan(
            turn, (first, second), jnp.stack(inputs), reverse=self.one_of(True, False)
        )
        self.values.append(Value(outputs[self.one_of(0, 1)], exact))
        return Value(last[self.one_of(0, 1)], exact)

    def grow(self, count):
        kinds = [
            *[self.arithmetic, self.view, self.choice] * 2, self.smooth, self.integers,
            self.reduction, self.layer, self.layer, self.product, self.update, self.update,
            *[self.branch, self.scan] * (self.depth < 2),
        ]  # fmt: skip
        for _ in range(count):
            self.values.append(self.one_of(*kinds)())
        return self


def program(seed):
    """One in five is given a NaN, which must spread exactly as it does in JAX."""
    rng = np.random.default_rng(seed)
    shape, exact = SHAPES[seed % len(SHAPES)], (True, True, True, False)

    def step(weights, state, x):
        builder = Builder(seed, [*map(Value, state, exact), Value(x, True)], weights)
        builder.grow(4 + seed % 11)
        following = []
        for old, is_exact in zip(state, exact, strict=True):
            new = builder.pick(is_exact).array
            held = builder.one_of(jnp.where, builder.guarded)(builder.flag(), old, new)
            following.append(builder.one_of(new, held, held, jnp.hstack([old[:, 1:], new[:, :1]])))
        return following, [builder.values[-1].array, builder.pick().array]

    frames = quarters(rng, FRAMES, *shape)
    if rng.random() < 0.2:
        frames[2].flat[rng.integers(frames[2].size)] = np.nan
    weights = np.float32(rng.choice([-0.25, 0.0, 0.25], (shape[0],) * 2))
    return step, weights, list(quarters(rng, 4, *shape)), list(frames)


@pytest.mark.parametrize(
    "first",
    [pytest.param(n, marks=[pytest.mark.slow] * (n != 300)) for n in range(0, 2000, IN_A_BUILD)],
)
def test_random_programs_match_jax(first):
    seeds = range(first, first + IN_A_BUILD)
    programs = [program(seed) for seed in seeds]
    flags = ["-O1"] + [[], ["-DNKF_LANES=4"], [], ["-DNKF_LANES=1"]][first // IN_A_BUILD % 4]
    for seed, given, got in zip(seeds, programs, in_c(programs, flags), strict=True):
        expected = in_jax(*jax.tree.map(lambda x: x if callable(x) else jnp.asarray(x), given))
        assert_same(got, expected, f"seed {seed}", rtol=1e-3, atol=1e-3)


def test_the_programs_update_in_place_branch_and_scan():
    patterns = {
        "branch": r"if \(\*\(\w+ \+ \d+\) != 0\)",
        "scan": r" loop\(",
        "shift in place": "",
        "update": r"update\(",
        "held store": "USUALLY",
        "copy after the loops": r"memcpy\(slots",
        "layer": r"matvec\(",
    }
    seen = collections.Counter()
    for seed in range(30):
        step, fixed, state, frames = program(seed)
        routine = compiler.compile_step("step", step, fixed, state, frames[0], Tables())
        starts = "|".join(str(slot.offset) for slot in routine.state)
        patterns["shift in place"] = rf"(gather|copy_run)\(slots \+ ({starts}),"
        seen.update(name for name, x in patterns.items() if re.search(x, routine.source))
    assert set(seen) == set(patterns)


def test_the_verifier_refuses_a_wrong_type_a_wrong_length_and_shared_memory():
    graph = ir.Graph()
    slots = [graph.add(Op.SLOT, (), 8, 16 * n) for n in range(2)]
    row, short = (graph.add(Op.LOAD, (slots[0],), size, 0) for size in (8, 4))
    whole = graph.lane(Op.TO_INT, 8, row)
    verify.verify_graph([graph.lane(Op.INT_ADD, 8, whole, whole)])
    for node, problem in [
        (graph.lane(Op.ADD, 8, whole, row), "integer result"),
        (graph.lane(Op.ADD, 8, short, row), "8 lanes"),
        (graph.add(Op.LOAD, (slots[0],), 8, 1), "value 8 of 8"),
    ]:
        with pytest.raises(verify.MalformedError, match=problem):
            verify.verify_graph([node])

    a, b = (graph.lane(op, 8, row) for op in (Op.EXP, Op.LOG))
    result = graph.lane(Op.ADD, 8, *(graph.add(Op.SPLAT, (x,), 8, 1) for x in (a, b)))
    plan = schedule([(result, slots[1])], 32)
    verify.verify_schedule(plan)
    plan.offsets[b] = plan.offsets[a]
    with pytest.raises(verify.MalformedError, match="still needed"):
        verify.verify_schedule(plan)
