"""What a near-end voice changes in the default model's output, and what it must not."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nkf_jax import cancel
from nkf_jax.filters.live_kalman.masking import Masking, prominence
from nkf_jax.weights import archive
from nkf_jax.weights.load import load_model
from tests.helpers import ratio, scene


@given(st.floats(1e-5, 1), st.floats(0, 100), st.floats(0, 1))
def test_a_voice_spares_at_most_its_share_of_the_decibels(gain, heard, lenience):
    mask = Masking(2.0, lenience)
    eased = mask.eased(jnp.float32(gain), mask.exposure(jnp.float32(heard)))
    spared = lenience * (1 - 4 / heard**2) if heard > 2 else 0
    assert np.log(eased) == pytest.approx((1 - spared) * np.log(gain), abs=1e-4)


def test_neither_noise_nor_leftover_echo_is_a_voice():
    def heard(*powers):
        return prominence(*map(jnp.float32, powers))

    assert heard(1, 1, 1) < 1
    assert heard(1e-3, 1e-9, 1) < 0.11
    assert heard(0.1, 1e-4, 1) > 9


def test_masking_acts_only_under_a_voice(tmp_path):
    model = load_model("default")
    archive.save(tmp_path / "w.npz", model._replace(config=model.config | {"masking_threshold": 0}))
    ref, echo, near, _ = scene(6)
    near = near * (np.arange(len(near)) >= 64000)
    mic = np.tanh(15 * echo) / 15 + near + 1e-3 * np.random.default_rng(0).standard_normal(len(ref))
    masked, plain = (cancel(ref, mic, model=m, delay=0) for m in ("default", tmp_path / "w.npz"))
    alone, both = slice(16000, 60000), slice(64000, None)
    assert abs(ratio(masked[alone], plain[alone])) < 0.5
    assert masked[both] @ near[both] > 1.002 * plain[both] @ near[both]
