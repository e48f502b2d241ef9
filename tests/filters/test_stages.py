"""Each stage that follows the learned filter, by itself."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nkf_jax import cancel
from nkf_jax.dsp.planes import Planes
from nkf_jax.filters.bands import make_bands, mel_scale
from nkf_jax.filters.layout import scaled_layout
from nkf_jax.filters.levels import Level
from nkf_jax.filters.stages.caution import caution
from nkf_jax.filters.stages.chain import Observed, Suppression, chain
from nkf_jax.filters.stages.contrast import contrast
from nkf_jax.filters.stages.masking import masking, near_end_activity
from nkf_jax.filters.stages.mute import detect_mute
from nkf_jax.filters.stages.noise_floor import noise_floor
from nkf_jax.weights import archive
from nkf_jax.weights.load import load_model
from tests.helpers import ratio, scene

LAYOUT = scaled_layout(16, 64, 16000)
ONES = jnp.ones(LAYOUT.bins)
LOUD, SETTLED = Planes(10 * ONES, 0 * ONES), Level(ONES, ONES)
OBSERVED = Observed(LOUD, LOUD, ONES, SETTLED, SETTLED, 0 * ONES, ONES < 0)
HALF = Suppression(0.5 * ONES, 0 * ONES)


@pytest.mark.parametrize(
    ("uncertain", "mic_weight", "gain"), [(0, 1.0, 0.5), (1, 1.0, 0.05), (1, 0.05, 0.0015)]
)
def test_caution_passes_only_noise_that_it_has_had_time_to_measure(uncertain, mic_weight, gain):
    observed = OBSERVED._replace(
        delay_uncertain=uncertain * ONES, mic_level=Level(ONES, mic_weight * ONES)
    )
    result = caution(LAYOUT, 0.1, 0.003, 12).step((), HALF, observed)[1]
    np.testing.assert_allclose(result.gain, gain, rtol=1e-4)


def test_a_mute_lasts_through_a_pause_and_ends_when_the_microphone_returns():
    ceiling, verdicts = jnp.zeros(1), []
    for mic, expected in [(1, 1), (1e-6, 0), (1e-6, 1), (2e-6, 0), (1e-4, 0), (1e-6, 0)]:
        ceiling, muted = detect_mute(
            ceiling, jnp.full(1, 1.0 * mic), jnp.full(1, 1.0 * expected), 2e-3, 10
        )
        verdicts.append(bool(muted[0]))
    assert verdicts == [False, False, True, True, False, False]


@given(st.floats(1e-5, 1), st.floats(0, 100), st.floats(0, 1))
def test_a_voice_spares_at_most_its_share_of_the_decibels(gain, activity, lenience):
    stage = masking(LAYOUT, make_bands(LAYOUT, 4, mel_scale).pool, 1.0, 2.0, lenience)
    result = stage.step(jnp.full(1, activity), Suppression(gain * ONES, ONES), OBSERVED)[1]
    exposure = 4 / activity**2 if activity > 2 else 1
    expected = (1 - lenience * (1 - exposure)) * np.log(gain)
    np.testing.assert_allclose(np.log(result.gain), expected, atol=1e-4)
    np.testing.assert_allclose(result.floor, exposure, rtol=1e-4)


def test_neither_noise_nor_leftover_echo_is_a_voice():
    def activity(*powers):
        return near_end_activity(*map(jnp.float32, powers))

    assert activity(1, 1, 1) < 1
    assert activity(1e-3, 1e-9, 1) < 0.11
    assert activity(0.1, 1e-4, 1) > 9


def test_the_floor_is_the_background_times_its_lift():
    background, (_, floor) = noise_floor(LAYOUT, 30, 1.3).step(0 * ONES, HALF, OBSERVED)
    np.testing.assert_allclose([background, floor], [0.25 * ONES, 0.325 * ONES], rtol=1e-6)


def test_a_chain_runs_in_order_and_a_mute_leaves_the_background_as_it_was():
    stages = chain({"first": caution(LAYOUT, 0.1, 0.003, 12), "second": noise_floor(LAYOUT, 30)})
    state, result = stages.step(stages.init(), HALF, OBSERVED._replace(delay_uncertain=ONES))
    np.testing.assert_allclose([result.floor, state["second"]], 0.05**2, rtol=1e-4)
    silent = OBSERVED._replace(noise_floor=0 * ONES, mic_muted=ONES > 0)
    np.testing.assert_array_equal(stages.step(state, HALF, silent)[0]["second"], state["second"])


def test_a_voice_is_spared_a_share_of_the_suppression():
    stage = masking(LAYOUT, lambda x: x, 1.0, 0.3, 0.2)
    given = Suppression(jnp.resize(jnp.array([10**-0.5, 0.01]), LAYOUT.bins), 0 * ONES)
    for activity, depths in ((100.0, [8, 32]), (0.1, [10, 40])):
        gain = stage.step(jnp.full(1, activity), given, OBSERVED)[1].gain[:2]
        np.testing.assert_allclose(-20 * np.log10(gain), depths, atol=0.01)


@given(st.floats(0, 80), st.floats(0.1, 10))
def test_contrast_counts_the_first_decibels_twice(depth, decibels):
    given = Suppression(10 ** (-depth / 20) * ONES, ONES)
    gain, floor = contrast(decibels).step((), given, OBSERVED)[1]
    np.testing.assert_allclose(-20 * np.log10(gain), depth + min(depth, decibels), atol=1e-3)
    np.testing.assert_array_equal(floor, ONES)


def test_masking_acts_only_under_a_voice(tmp_path):
    model = load_model("default")
    archive.save(tmp_path / "w.npz", model._replace(config=model.config | {"masking_threshold": 0}))
    ref, echo, near, *_ = scene(6)
    near = near * (np.arange(len(near)) >= 64000)
    mic = np.tanh(15 * echo) / 15 + near + 1e-3 * np.random.default_rng(0).standard_normal(len(ref))
    masked, plain = (cancel(ref, mic, model=m, delay=0) for m in ("default", tmp_path / "w.npz"))
    alone, both = slice(16000, 60000), slice(64000, None)
    assert abs(ratio(masked[alone], plain[alone])) < 0.5
    assert masked[both] @ near[both] > 1.002 * plain[both] @ near[both]
