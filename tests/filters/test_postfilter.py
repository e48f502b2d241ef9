"""What is done to the learned filter's gain, one part at a time."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nkf_jax import cancel
from nkf_jax.filters.layout import scaled_layout
from nkf_jax.filters.learned_kalman import postfilter
from nkf_jax.filters.learned_kalman.core import detect_mute
from nkf_jax.filters.learned_kalman.postfilter import Observed, State, near_end_activity
from nkf_jax.filters.learned_kalman.settings import Settings
from nkf_jax.filters.levels import Level
from nkf_jax.weights import archive
from nkf_jax.weights.load import load_model
from tests.helpers import ratio, scene

LAYOUT = scaled_layout(25, 100, 16000)
ONES = jnp.ones(LAYOUT.bins)
SETTLED = Level(ONES, ONES)
OBSERVED = Observed(100 * ONES, 100 * ONES, ONES, SETTLED, SETTLED, 0 * ONES, ONES < 0)


def adjusted(gain, observed=OBSERVED, background=0.0, activity=0.0, **settings):
    """The next state, and the gain."""
    settings = Settings(**{"keeps_background": False, "floor_lift": 1.0} | settings)
    old = State(background * ONES, jnp.full(1, 1.0 * activity))
    return postfilter.step(settings, LAYOUT, lambda x: x, old, gain * ONES, observed)


@pytest.mark.parametrize(
    ("uncertain", "mic_weight", "gain"), [(0, 1.0, 0.5), (1, 1.0, 0.05), (1, 0.05, 0.0015)]
)
def test_caution_passes_only_noise_that_it_has_had_time_to_measure(uncertain, mic_weight, gain):
    observed = OBSERVED._replace(
        delay_uncertain=uncertain * ONES, mic_level=Level(ONES, mic_weight * ONES)
    )
    np.testing.assert_allclose(adjusted(0.5, observed)[1], gain, rtol=1e-4)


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
    voice = {"activity": activity, "masking_threshold": 2.0}
    exposure = 4 / activity**2 if activity > 2 else 1
    expected = (1 - lenience * (1 - exposure)) * np.log(gain)
    spared = adjusted(gain, lenience=lenience, **voice)[1]
    np.testing.assert_allclose(np.log(spared), expected, atol=1e-4)
    floor = 100 * adjusted(0.0, background=1.0, keeps_background=True, **voice)[1] ** 2
    np.testing.assert_allclose(floor, exposure, rtol=1e-4)


def test_neither_noise_nor_leftover_echo_is_a_voice():
    def activity(*powers):
        return near_end_activity(*map(jnp.float32, powers))

    assert activity(1, 1, 1) < 1
    assert activity(1e-3, 1e-9, 1) < 0.11
    assert activity(0.1, 1e-4, 1) > 9


def test_the_floor_is_the_background_times_its_lift():
    settings = {"keeps_background": True, "floor_lift": 1.3}
    np.testing.assert_allclose(adjusted(0.5, **settings)[0].background, 0.25, rtol=1e-6)
    floor = 100 * adjusted(0.0, background=0.25, **settings)[1] ** 2
    np.testing.assert_allclose(floor, 0.325, rtol=1e-6)


def test_caution_comes_before_the_background_and_a_mute_leaves_that_as_it_was():
    state, _ = adjusted(0.5, OBSERVED._replace(delay_uncertain=ONES), keeps_background=True)
    np.testing.assert_allclose(state.background, 0.05**2, rtol=1e-4)
    silent = OBSERVED._replace(noise_floor=0 * ONES, mic_muted=ONES > 0)
    later, _ = adjusted(0.5, silent, state.background, keeps_background=True)
    np.testing.assert_array_equal(later.background, state.background)


def test_a_voice_is_spared_a_share_of_the_suppression():
    given = jnp.resize(jnp.array([10**-0.5, 0.01]), LAYOUT.bins)
    for activity, depths in ((100.0, [8, 32]), (0.1, [10, 40])):
        gain = adjusted(given, activity=activity, masking_threshold=0.3, lenience=0.2)[1][:2]
        np.testing.assert_allclose(-20 * np.log10(gain), depths, atol=0.01)


@given(st.floats(0, 80), st.floats(0.1, 10))
def test_contrast_counts_the_first_decibels_twice_and_leaves_the_floor(depth, decibels):
    gain = adjusted(10 ** (-depth / 20), contrast_db=decibels)[1]
    np.testing.assert_allclose(-20 * np.log10(gain), depth + min(depth, decibels), atol=1e-3)
    floor = adjusted(0.0, background=1.0, keeps_background=True, contrast_db=decibels)[1]
    np.testing.assert_allclose(floor, 0.1, rtol=1e-5)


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
