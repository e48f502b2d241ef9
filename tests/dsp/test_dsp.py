import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st

from nkf_jax.dsp import stft
from nkf_jax.dsp.erle import erle
from nkf_jax.dsp.planes import Planes
from tests.helpers import complex_normal


def test_stft_matches_scipy():
    signal = np.random.default_rng(0).standard_normal(4096).astype(np.float32)
    reference = scipy.signal.ShortTimeFFT.from_window("hann", 1, 1024, 768, phase_shift=None)
    ours = stft.stft(jnp.asarray(signal), 1024, 256).to_complex()
    np.testing.assert_allclose(ours, reference.stft(signal).T[:16], atol=1e-3)


def test_overlap_add_matches_scipy_on_spectra_that_no_signal_has():
    spectra = complex_normal(np.random.default_rng(0), 2, 12, 33)
    reference = scipy.signal.ShortTimeFFT.from_window("hann", 1, 64, 48, phase_shift=None)
    ours = stft.overlap_add(Planes.of(jnp.asarray(spectra)), 64, 16)
    np.testing.assert_allclose(ours, reference.istft(spectra.swapaxes(1, 2))[:, :144], atol=1e-5)


@settings(max_examples=6)
@given(st.sampled_from([3, 4, 8]), st.integers(40, 120))
def test_blockwise_transform_gives_the_signal_back(shifts, length):
    hop = 8
    signal = np.random.default_rng(length).standard_normal(length).astype(np.float32)
    lag, size = (shifts - 1) * hop, hop
    padded = np.pad(signal, (0, lag + -(length + lag) % size))

    @jax.jit
    def through(history, pending, block, remaining):
        history, spectra = stft.analyse(history, block)
        return history, *stft.synthesise(pending, spectra, hop, remaining)

    history = pending = jnp.zeros(lag)
    pieces = []
    for at in range(0, len(padded), size):
        history, pending, out = through(
            history, pending, padded[at : at + size], np.float32(length - at)
        )
        pieces.append(out)
    np.testing.assert_allclose(np.concatenate(pieces)[lag:][:length], signal, atol=1e-4)


def test_planes_do_complex_arithmetic():
    a, b = complex_normal(np.random.default_rng(1), 2, 5)
    x, y = Planes.of(jnp.asarray(a)), Planes.of(jnp.asarray(b))
    np.testing.assert_allclose((x * y.conj() - x + y).to_complex(), a * b.conj() - a + b, 1e-5)
    np.testing.assert_allclose(x.dot(y).to_complex(), a @ b, 1e-5)


def test_erle_is_a_capped_mean_over_segments_with_echo():
    echo = np.repeat([1.0, 1.0, 0.0], 1024)
    residual = np.repeat([0.1, 0.0, 5.0], 1024)
    assert erle(echo, residual) == pytest.approx((20 + 60) / 2)
    assert np.isnan(erle(echo * 0, residual))
    assert np.isnan(erle(echo, np.append(residual[1:], np.nan)))
