"""Every operation agrees with JAX on its edge values, or is refused by name."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from nkf_jax.backends.c.operations import PRIMITIVES
from nkf_jax.backends.simplify.rewrites import REWRITES
from nkf_jax.errors import UnsupportedError
from tests.backends.generated import assert_same, in_c
from tests.helpers import quick_jit

SIZES = [1e-30, 1e-4, 0.09, 0.11, 0.49999997, 0.5, 1, 1.5, 2, 2.5, 3, 7.5, 41, 80, 88.5, 89, 1e4]
FLOATS = np.float32(
    np.r_[0, np.nan, np.outer([*SIZES, 2**23 + 1, 3e9, 3e38, np.inf], [1, -1]).ravel()]
)
WHOLE = [1, 2, 3, 41, 49, 65536, 2**23 + 1, 2**24 + 1, 2**31 - 1]
INTEGERS = np.int32(np.r_[0, -(2**31), np.outer(WHOLE, [1, -1]).ravel()])
TRUTHS = np.array([False, True])

COMPARISONS = "lt", "le", "eq", "ne", "gt", "ge", "max", "min"
UNARY = {
    "f": (
        "neg", "abs", "floor", "ceil", "round", "sign", "sqrt", "rsqrt", "exp", "exp2", "expm1",
        "log", "log1p", "tanh", "logistic", "sin", "cos", "tan", "atan", "erf", "erfc",
        "is_finite", "square",
    ),
    "i": ("neg", "abs", "sign", "bitwise_not", "square"),
    "b": ("bitwise_not",),
}  # fmt: skip
BITWISE = "bitwise_and", "bitwise_or", "bitwise_xor"
BINARY = {
    "f": ("add", "sub", "mul", "div", "rem", "pow", "atan2", *COMPARISONS),
    "i": ("add", "sub", "mul", "div", "rem", *BITWISE, *COMPARISONS),
    "b": (*BITWISE, *COMPARISONS),
}
CUMULATIVE = "cumsum", "cumprod", "cummax", "cummin"


def on_edges(values):
    """Each of the values with each other one, as an operand and as a constant."""
    kind, count = values.dtype.kind, len(values)
    constants = values[np.isin(abs(values), [0, 1, 2, 41, 49, np.inf]) | (values != values)]

    def operations(x):
        flat = jnp.repeat(x, count), jnp.tile(x, count)
        results = {name: getattr(lax, name)(x) for name in UNARY[kind]}
        for name in BINARY[kind]:
            function = getattr(lax, name)
            results[name] = function(*flat)
            results[f"{name} by constants"] = [(function(x, c), function(c, x)) for c in constants]
        results["converted"] = [x.astype(dtype) for dtype in (np.float32, np.int32, bool)]
        results["chosen"] = jnp.where(flat[0] > flat[1], *flat)
        pairs = jnp.stack(flat)
        for name in ("max", "min", "argmax", "argmin", "sum", "prod", "any", "all"):
            results[f"all {name}"] = getattr(jnp, name)(pairs, axis=0)
            results[f"all {name}, along rows"] = getattr(jnp, name)(pairs[:, 3::97].T, axis=1)
        if kind != "b":
            results["powers"] = [x**n for n in ((0, 1, 2, 3, -1, -2) if kind == "f" else (0, 3))]
            results["clamp"] = lax.clamp(flat[0], flat[1], flat[0] + 1)
            results["floored"] = flat[0] // flat[1], flat[0] % flat[1], x // 41, x % 41
            results |= {name: getattr(lax, name)(pairs, 0) for name in CUMULATIVE}
        if kind == "f":
            slopes = 0.0, 0.1, -2.0, np.inf
            results["leaky"] = [jnp.where(x >= 0, x, slope * x) for slope in slopes]
            results["to even"] = jnp.round(x), jnp.trunc(x)
        return results

    return operations


@pytest.mark.parametrize(
    "flags",
    [("-O1",), pytest.param(("-O0", "-DNKF_LANES=1"), marks=pytest.mark.slow),
     pytest.param(("-O0", "-DNKF_LANES=4"), marks=pytest.mark.slow)],
    ids=str,
)  # fmt: skip
def test_edge_values_match_jax(flags):
    kinds = FLOATS, INTEGERS, TRUTHS
    programs = [(lambda _, s, x, v=v: (s, on_edges(v)(x)), (), (), [v]) for v in kinds]
    for values, [(_, got)] in zip(kinds, in_c(programs, flags), strict=True):
        # Constants come in as arguments, or XLA would simplify with them.
        with jax.disable_jit():
            expected = on_edges(values)(jnp.asarray(values))
        assert_same(got, expected, values.dtype.name, rtol=2e-5, atol=1e-37)


def test_the_table_of_edge_values_misses_no_operation():
    for kind, names in PRIMITIVES.items():
        tested = {name.removeprefix("bitwise_") for name in (*UNARY[kind], *BINARY[kind])}
        assert set(names) - {"of_halves"} <= tested
    elsewhere = {
        "add_any", "argmax", "argmin", "clamp", "conv_general_dilated", "dynamic_update_slice",
        "integer_pow", "not", "one_minus_square", "scatter", "scatter-add", *CUMULATIVE,
    }  # fmt: skip
    assert set(REWRITES) <= {*UNARY["f"], *BINARY["f"], *elsewhere}


def indexing(x, i):
    outside = np.array([7, -1, 2, 2])
    return {
        "at constants": [
            x.take(outside, axis=0, mode=mode, **fill)
            for mode, fill in (("fill", {"fill_value": 3.0}), ("clip", {}), ("fill", {}))
        ],
        "set": [x.at[1].set(5.0), x.at[:, 2:9:3].set(x[:, :3]), x.at[outside[:3]].set(x[:3])],
        "add": [x.at[outside].add(x[:4]), x.at[1, 2].add(x[0, 0])],
        "at run time": [x[i], x[:, i], x.at[i].set(x[0]), x.at[:, i].add(1.0), x.at[i, i].set(9.0)],
        "slices": [
            lax.dynamic_slice(x, (i, i), (2, 3)),
            lax.dynamic_update_slice(x, x[:2, :3], (i, i)),
            lax.dynamic_update_slice(x, x[:2, :3], (4, 1)),
        ],
        "switch": lax.switch(i, [jnp.sin, jnp.cos, jnp.abs], x),
        "empty": [x[:0].sum(axis=0), jnp.concatenate([x[:0], x]), x[:, :0] @ x[:, :0].T],
    }


def complex_arithmetic(x, i):
    a, b = lax.complex(x, x[::-1]), lax.complex(x[:, ::-1], 0.5 - x)
    z = [
        a * b, a / b, 1e-25 * a / (1e-25 * b), 2 / a, a**2, a**-3, jnp.exp(a), jnp.log(a),
        jnp.sign(a), a @ b.T, x @ b.T, a.sum(axis=0), jnp.cumsum(a, 1), a[i], a.at[1].set(b[0]),
        jnp.where(x > 0, a, 1j), jnp.pad(a, 1), jnp.mean(a.conj() * 2j), jnp.square(a),
        lax.scan(lambda c, v: (0.5j * c + v, c), a[0], b)[1], jax.checkpoint(jnp.multiply)(a, b),
    ]  # fmt: skip
    return [(v.real, v.imag) for v in z], abs(1e25 * a), abs(0 * a), jnp.angle(a), a == b


LAYERS = [
    nn.Dense(3), nn.LayerNorm(), nn.RMSNorm(), nn.PReLU(), nn.Conv(4, 3),
    nn.Conv(6, 2, strides=2, kernel_dilation=2, feature_group_count=3, padding="VALID"),
    nn.ConvTranspose(2, 3, strides=(2,)), nn.MultiHeadAttention(2), nn.RNN(nn.GRUCell(3)),
    nn.RNN(nn.OptimizedLSTMCell(3)),
]  # fmt: skip


def stock_layers(x, i):
    with jax.ensure_compile_time_eval():
        shapes = [jax.eval_shape(layer.init, jax.random.key(0), x[None]) for layer in LAYERS]
    rng = np.random.default_rng(0)
    params = jax.tree.map(lambda s: 0.3 * np.float32(rng.standard_normal(s.shape)), shapes)
    return [layer.apply(p, x[None]) for layer, p in zip(LAYERS, params, strict=True)]


@pytest.mark.parametrize("function", [indexing, complex_arithmetic, stock_layers])
def test_compound_operations_match_jax(function):
    rng = np.random.default_rng(0)
    frames = [
        (rng.standard_normal((5, 12), np.float32), np.int32(i)) for i in (-9, -1, 0, 2, 4, 30)
    ]
    (got,) = in_c([(lambda _, state, frame: (state, function(*frame)), (), (), frames)], ["-O1"])
    reference = quick_jit(function)
    assert_same([out for _, out in got], [reference(*x) for x in frames], rtol=5e-5, atol=2e-5)


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (jnp.sort, "sort"),
        (lambda x: x.astype(jnp.float16) * 2, "float16"),
        (lambda x: x.astype(jnp.uint8) + 1, "uint8"),
        (lambda x: x.astype(int) << 3, "shift_left"),
        (lambda x: x.astype(int) @ x.astype(int), "dot_general"),
        (lambda x: lax.while_loop(lambda v: v.sum() < 9, jnp.exp, x), "while"),
        (lambda x: x[x.astype(int)], "gather"),
        (lambda x: x.at[x.astype(int)].set(0), "scatter"),
        (lambda x: jnp.tanh(x * 1j).real, "tanh on complex"),
        (lambda x: jnp.fft.fft(x).real, "fft"),
        (lambda x: x * jax.random.normal(jax.random.key(0)), "random"),
    ],
)
def test_what_the_generator_lacks_is_refused_by_name(function, name):
    with pytest.raises(UnsupportedError, match=name):
        in_c([(lambda _, state, x: (state, function(x)), (), (), [np.ones(8, np.float32)])])
