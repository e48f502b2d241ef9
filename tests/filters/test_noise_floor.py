"""The default model's estimate of background noise, on signals whose noise is known."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from nkf_jax.dsp.stft import stft
from nkf_jax.filters.layout import scaled_layout
from nkf_jax.filters.learned_kalman import postfilter
from nkf_jax.filters.learned_kalman.noise_floor import NoiseFloor, follow_floor
from nkf_jax.filters.learned_kalman.settings import Settings
from nkf_jax.filters.levels import Level, follow_level
from tests.helpers import quick_jit

SECOND = 62
SAMPLES = np.random.default_rng(0).standard_normal(8 * 16000, np.float32)
NOISE = np.array(stft(jnp.asarray(SAMPLES), window=1024, hop=256).power())[:-4, 100:164]
NOISE /= NOISE.mean()


@quick_jit
def follow(errors, gains):
    layout, zeros = scaled_layout(21, 126, 16000), jnp.zeros(64)

    def step(state, frame):
        level, floor, after = state
        error, gain = frame
        level = jax.vmap(follow_level, (0, 0, None))(level, error, 1.0)
        floor = jax.vmap(follow_floor, (0, 0, 0, None, None))(floor, error, level, 1.012, 1.0)
        observed = postfilter.Observed(error, error, floor.power, level, level, zeros, zeros > 0)
        after, _ = postfilter.step(Settings(), layout, lambda x: x, after, gain, observed)
        return (level, floor, after), (floor.power, after.background)

    start = Level(zeros, zeros), NoiseFloor(zeros, zeros), postfilter.init(layout)
    return jax.lax.scan(step, start, (errors, gains))[1]


def decibels(power):
    return 10 * np.log10(np.mean(power))


def test_steady_noise_is_found_under_loud_bursts():
    talking = np.arange(len(NOISE))[:, None] % SECOND < 30
    errors = NOISE * np.where(talking, 100, 1)
    _, background = follow(errors, np.broadcast_to(1.0 - talking, NOISE.shape))
    assert -4 < decibels(background[2 * SECOND :]) < 1


def test_a_floor_counts_as_background_only_once_it_has_been_let_through():
    gains = np.full_like(NOISE, 0.01)
    gains[:10] = gains[4 * SECOND] = 1
    floor, background = follow(NOISE, gains)
    before, after = slice(SECOND, 4 * SECOND), slice(4 * SECOND + 1, 5 * SECOND)
    assert decibels(background[before]) < decibels(floor[before]) - 35
    assert decibels(background[after]) > decibels(floor[after]) - 2


def test_the_floor_rises_by_3_db_a_second_and_falls_within_a_pause():
    errors = NOISE.copy()
    errors[2 * SECOND : 6 * SECOND] *= 1e4
    floor, _ = follow(errors, np.ones_like(NOISE))
    assert 5.5 < decibels(floor[5 * SECOND]) - decibels(floor[3 * SECOND]) < 7
    assert decibels(floor[6 * SECOND + SECOND // 2]) < 5


@given(st.integers(0, 2**32 - 1), st.floats(-60, 90))
def test_the_background_scales_with_the_signal_and_stays_under_the_floor(seed, level_db):
    rng, scale = np.random.default_rng(seed), np.float32(10 ** (level_db / 10))
    errors = NOISE * rng.lognormal(0, 2, NOISE.shape).astype(np.float32)
    gains = rng.random(NOISE.shape, np.float32)
    floor, background = follow(errors * scale, gains)
    assert np.all((background >= 0) & (background <= floor))
    expected = follow(errors, gains)[1][2 * SECOND :]
    np.testing.assert_allclose(background[2 * SECOND :] / scale, expected, rtol=1e-3)
