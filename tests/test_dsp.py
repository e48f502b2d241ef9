import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st

from nkf_jax.dsp import stft
from nkf_jax.dsp.erle import erle
from nkf_jax.dsp.per_bin import outer, spread
from nkf_jax.dsp.planes import Planes
from tests.helpers import complex_normal


def test_stft_matches_scipy():
    signal = np.random.default_rng(0).standard_normal(4096).astype(np.float32)
    reference = scipy.signal.ShortTimeFFT.from_window("hann", 1, 1024, 768, phase_shift=None)
    ours = stft.stft(jnp.asarray(signal), 1024, 256)
    np.testing.assert_allclose(ours, reference.stft(signal).T[:16], atol=1e-3)


@settings(max_examples=6)
@given(st.sampled_from([3, 4, 8]), st.integers(1, 5), st.integers(40, 120))
def test_blockwise_transform_gives_the_signal_back(shifts, frames, length):
    hop = 8
    signal = np.random.default_rng(length).standard_normal(length).astype(np.float32)
    lag, size = (shifts - 1) * hop, frames * hop
    padded = np.pad(signal, (0, lag + -(length + lag) % size))

    @jax.jit
    def through(history, pending, block, remaining):
        history, spectra = stft.analyse(history, block, hop)
        return history, *stft.synthesise(pending, spectra, hop, remaining)

    history = pending = jnp.zeros(lag)
    pieces = []
    for at in range(0, len(padded), size):
        history, pending, out = through(history, pending, padded[at : at + size], length - at)
        pieces.append(out)
    np.testing.assert_allclose(np.concatenate(pieces)[lag:][:length], signal, atol=1e-4)


def test_planes_do_complex_arithmetic():
    a, b = complex_normal(np.random.default_rng(1), 2, 5)
    x, y = Planes.of(jnp.asarray(a)), Planes.of(jnp.asarray(b))
    np.testing.assert_allclose((x * y.conj() - x + y).to_complex(), a * b.conj() - a + b, 1e-5)
    np.testing.assert_allclose(x.dot(y).to_complex(), a @ b, 1e-5)


@pytest.mark.parametrize("axis", [0, 1])
def test_spread_is_a_broadcast_under_jit_vmap_and_grad(axis):
    x = jnp.arange(12.0).reshape(3, 4)

    def loss(broadcast):
        return lambda x: (jax.vmap(broadcast, -1, -1)(x) ** 2 * jnp.arange(4.0)[None, None]).sum()

    ours, plain = (lambda v: spread(v, 2, axis)), (lambda v: jnp.stack([v, v], axis))
    np.testing.assert_array_equal(jax.jit(ours)(x), plain(x))
    np.testing.assert_array_equal(jax.grad(lambda v: ours(v).sum())(x), np.full((3, 4), 2))
    np.testing.assert_allclose(jax.grad(loss(ours))(x), jax.grad(loss(plain))(x))


def test_per_bin_broadcasting_needs_no_transpose():
    def one_bin(vector, scalar):
        return vector * spread(scalar, 3) + outer(jnp.ones(3), scalar)

    traced = jax.make_jaxpr(jax.vmap(one_bin, -1, -1))(jnp.ones((3, 7)), jnp.ones(7))
    assert "transpose" not in str(traced)


def test_erle_is_a_capped_mean_over_segments_with_echo():
    echo = np.repeat([1.0, 1.0, 0.0], 1024)
    residual = np.repeat([0.1, 0.0, 5.0], 1024)
    assert erle(echo, residual) == pytest.approx((20 + 60) / 2)
    assert np.isnan(erle(echo * 0, residual))
    assert np.isnan(erle(echo, np.append(residual[1:], np.nan)))
