"""Generated C against JAX, operation by operation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from nkf_jax.backends.c.training_ffi import native_scan
from nkf_jax.backends.jax.lanes import in_lanes
from nkf_jax.dsp import stft
from nkf_jax.filters.layout import over_bins
from nkf_jax.filters.protocol import Filter, scan
from tests.helpers import quick_jit

RNG = np.random.default_rng(0)
WEIGHTS = RNG.standard_normal((7, 5), np.float32)
BANDS = np.float32(abs(np.arange(150)[:, None] / 10 - np.arange(15)) < 1)


def natively(function, inputs):
    return native_scan(Filter(tuple, lambda _, state, x: (state, function(x))), {}, (), inputs)[1]


def many_operations(x):
    index = (abs(x[0, 0]) * 9).astype(jnp.int32)
    activations = "sigmoid", "relu", "gelu", "softplus", "silu", "elu", "softmax", "hard_tanh"
    return {
        "elementwise": [
            f(3 * x)
            for f in (
                jnp.tanh,
                jnp.exp,
                jnp.floor,
                jnp.ceil,
                jnp.round,
                jnp.sign,
                jnp.expm1,
                lax.erf,
            )
        ],
        "positive": [
            f(x**2 + 1e-9)
            for f in (jnp.log, jnp.sqrt, lax.rsqrt, jnp.log1p, lambda v: v**0.3, lambda v: v**-3)
        ],
        "activations": [getattr(jax.nn, name)(x) for name in activations],
        "leaky": [
            jnp.where(test, x, slope * other)
            for test in (x >= 0, x > 0, x < 0, x > 0.5, x[::-1] > 0)
            for other in (x, x[::-1])
            for slope in (-0.5, 0.1, 2)
        ],
        "logic": jnp.where((x > 0) & ~(x >= 1) | (x == x[0, 0]), x, jnp.clip(-x, -0.5, 0.5)),
        "integers": [1.0 * (index // 4), 1.0 * (index % 4), 1.0 * jnp.argmax(x, axis=1)],
        "reductions": [
            f(x, axis) for f in (jnp.sum, jnp.max, jnp.min, jnp.var) for axis in (0, 1, None)
        ],
        "long sums": [jnp.sum(jnp.exp(x.ravel()[:size])) for size in (65, 128, 185)],
        "views": [
            x.T,
            x[::-1, 3::4],
            jnp.pad(x, ((1, 0), (2, 3))),
            jnp.roll(x, 5, 1),
            x[np.array([3, 1])],
            x.reshape(37, 5) + 1,
        ],
        "products": [
            WEIGHTS @ jnp.tanh(x),
            *(WEIGHTS[:, :columns] @ jnp.tanh(x[:columns]) - 1 for columns in (1, 2)),
            x @ x.T,
            x.T @ x,
            x[0] @ x[1],
            x.ravel()[:150] @ BANDS,
            jnp.cumsum(x, 1),
        ],
        "dynamic": [
            x[index % 5],
            lax.dynamic_slice(x, (1, index), (2, 20)),
            lax.dynamic_update_slice(x, x[:, :3], (0, index)),
        ],
        "control": [
            lax.cond(x[0, 0] > 0, jnp.abs, jnp.negative, x),
            lax.switch(
                index % 3,
                [lambda: WEIGHTS @ x, lambda: jnp.ones((7, 37)), lambda: jnp.tile(x[1], (7, 1))],
            ),
            lax.cond(x[0, 1] > 0, lambda: abs(jnp.fft.rfft(x[0, :32])), lambda: x[1, :17]),
            lax.scan(lambda c, v: (0.5 * c + v, c * v), x[0], x, reverse=True),
        ],
        "complex": abs(lax.complex(x, x[::-1]) * jnp.conj(lax.complex(x, x) + 1)),
    }


def test_operations_match_jax():
    inputs = jnp.asarray(RNG.standard_normal((6, 5, 37), np.float32))
    expected, got = quick_jit(jax.vmap(many_operations))(inputs), natively(many_operations, inputs)
    for (path, a), b in zip(jax.tree.leaves_with_path(expected), jax.tree.leaves(got), strict=True):
        np.testing.assert_allclose(b, a, rtol=2e-5, atol=2e-5, err_msg=str(path))


def test_transforms_match_numpy_at_any_size():
    signals = [
        RNG.standard_normal((2, size), np.float32) for size in (2, 14, 45, 202, 320, 1024, 2816)
    ]

    def there_and_back(xs):
        return [(stft.rfft(x), stft.irfft(stft.rfft(x), len(x))) for x in xs]

    for x, (spectrum, back) in zip(
        signals, natively(there_and_back, jax.tree.map(jnp.asarray, signals)), strict=True
    ):
        np.testing.assert_allclose(spectrum.to_complex(), np.fft.rfft(x), atol=1e-4)
        np.testing.assert_allclose(back, x, atol=1e-5)


def test_a_state_updated_in_place_and_its_gradient_match_jax():
    def step(params, state, x):
        a, b, line, scale = state
        hidden = jnp.tanh(params["w"] @ a + x[None] * scale) * jnp.exp(params["z"].imag)
        # A swap, and shifts along and across rows, each overwrite what is still to be read.
        state = (
            b,
            jnp.concatenate([hidden[:1], a[:-1]]),
            jnp.concatenate([line[3:], x[:3]]),
            jnp.mean(hidden),
        )
        return state, hidden.sum(axis=0) + line[::-1] * params["z"].real + stft.irfft(
            stft.rfft(a[0]).scale(0.5), 20
        )

    filter_ = Filter(
        lambda: (jnp.ones((5, 20)), jnp.zeros((5, 20)), jnp.zeros(20), jnp.ones(())), step
    )
    params = {"w": jnp.asarray(WEIGHTS / 3), "z": jnp.asarray(0.3 + 0.1j, jnp.complex64)}
    inputs = jnp.asarray(RNG.standard_normal((9, 20), np.float32))
    results = [
        quick_jit(
            jax.value_and_grad(
                lambda p, run=run: jnp.mean(run(filter_, p, filter_.init(), inputs)[1] ** 2)
            )
        )(params)
        for run in (scan, native_scan)
    ]
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-3, atol=1e-5), *results)


@pytest.mark.parametrize("bins", [7, 24, 49])
def test_a_recurrence_that_is_reset_matches_jax_on_ragged_tiles(bins):
    def step(_, state, x):
        memory, failed = state
        memory = jnp.where(failed > 0, 0.25, memory)
        memory = jnp.tanh(WEIGHTS.T @ jnp.tanh(WEIGHTS @ memory + x[None]) / 4)
        return (memory, 1.0 * (x[0] > 0)), memory

    filter_ = Filter(lambda: (jnp.ones((5, bins)), jnp.zeros(())), step)
    inputs = jnp.asarray(RNG.standard_normal((12, bins), np.float32))
    assert 0 < (inputs[:, 0] > 0).sum() < 12
    got = native_scan(filter_, {}, filter_.init(), inputs)[1]
    # Each frame from the C's own last state: these weights amplify any rounding over time.
    before = (
        jnp.vstack([filter_.init()[0][None], got[:-1]]),
        jnp.r_[0.0, 1.0 * (inputs[:-1, 0] > 0)],
    )
    expected = jax.vmap(step, (None, 0, 0))({}, before, inputs)[1]
    np.testing.assert_allclose(got, expected, atol=2e-5)


@pytest.mark.parametrize("seed", range(3))
def test_layers_that_are_folded_together_match_numpy(seed):
    rng = np.random.default_rng(seed)
    rows, depth = rng.integers(7, 30, 2)
    (w, u), (a, b) = (rng.standard_normal((2, rows, n), np.float32) for n in (depth, 1))

    def layers(x, xp):
        h = xp.tanh(x)
        first, second, third = w @ x + a, u @ h - b, u @ x[::-1]
        # Some rows are read twice, so their sums must stay as they are.
        gates = 0.5 * (first[:4] - second[:4]), first[4:] + xp.tanh(third[4:]) * second[4:]
        return *gates, xp.maximum(third, 0.1 * third), -(3 * (w @ h) + 1), second[3:5]

    inputs = rng.standard_normal((2, depth, 41), np.float32)
    got = natively(lambda x: layers(x, jnp), jnp.asarray(inputs))
    for ours, expected in zip(got, layers(np.float64(inputs[1]), np), strict=True):
        np.testing.assert_allclose(ours[1], expected, atol=1e-4)


def test_state_that_a_flag_holds_stays_as_it_was():
    def step(_, total, x):
        total = jnp.where(x.sum() > 0, total, 0.5 * total + x)
        return total, total.sum()

    inputs, expected, total = RNG.standard_normal((20, 70), np.float32), [], np.ones(70)
    for x in inputs:
        total = total if x.sum() > 0 else 0.5 * total + x
        expected.append(total.sum())
    got = native_scan(Filter(tuple, step), {}, jnp.ones(70), jnp.asarray(inputs))[1]
    np.testing.assert_allclose(got, expected, atol=1e-4)


def test_lanes_give_what_vmap_gives_with_no_transpose():
    def one_bin(weights, vector, scalar):
        hidden = jax.nn.relu(weights @ (vector * scalar) + 1)
        return jnp.outer(hidden, vector).sum(axis=0), jnp.stack([scalar, 2.0])

    arguments = (
        jnp.asarray(WEIGHTS),
        *(jnp.asarray(RNG.standard_normal(s, np.float32)) for s in ((5, 11), 11)),
    )
    for ours, plain in zip(
        in_lanes(one_bin)(*arguments), over_bins(one_bin)(*arguments), strict=True
    ):
        np.testing.assert_allclose(ours, plain, rtol=1e-5, atol=1e-5)
    assert "transpose" not in str(jax.make_jaxpr(in_lanes(one_bin))(*arguments))
