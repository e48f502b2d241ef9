"""Shared networks, the treble's filter, resting and the offset."""

import numpy as np
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

import nkf_jax
from nkf_jax.files.samples import resample
from nkf_jax.filters.groups import Groups, members, zones_of
from nkf_jax.filters.lookup import make_layout, takes
from nkf_jax.training.sampling import sample_bins, sampled_zones
from tests.helpers import hiss, in_room, ratio, scene
from tests.weights.sounds import SIGNALS

PLAN = (1000, 1), (2000, 2), (4000, 4), (8000, 8)
MODEL = {"filter": "learned_kalman", "groups": PLAN, "window": 1024, "hop": 256}
ZONES = zones_of(PLAN, make_layout(MODEL))
SIZES = np.repeat([1, 2, 4, 8], [64, 64, 128, 256])
CENTRES = np.arange(512) // SIZES * SIZES + (SIZES - 1) / 2


@given(st.integers(0, 600), st.integers(1, 3))
def test_any_sample_holds_whole_groups_whose_means_reach_their_bins(count, scenes):
    bins = sample_bins(np.random.default_rng(count), scenes, count, MODEL, 1.7)
    assert bins.shape == (scenes, count if 0 < count < 512 else 512)
    groups = Groups(sampled_zones(ZONES, bins.shape[1]), scenes)
    means = groups.to_bins(groups.mean(np.float32(bins.ravel())))
    if all(zone.count == 0 for zone in groups.zones[1:]):
        np.testing.assert_array_equal(means, bins.ravel())
    else:
        np.testing.assert_allclose(means, CENTRES[bins.ravel()])


def test_the_groups_cover_every_bin_under_8_khz_once():
    assert sorted(members(ZONES)) == list(range(512))
    assert sum(zone.count for zone in ZONES) == 160


@pytest.mark.parametrize("groups", [((1000, 2),), ((2000, 1), (1000, 2)), ((1000, 1, 1),), "abc"])
def test_a_bad_plan_is_refused(groups):
    with pytest.raises(ValueError, match="groups must be"):
        takes(MODEL | {"groups": groups})


def audible(signal):
    return scipy.signal.sosfilt(scipy.signal.butter(2, 40, "high", fs=16000, output="sos"), signal)


def test_an_offset_costs_nothing_and_a_long_silence_passes_the_microphone():
    ref, _, near, *_ = scene(8)
    ref[48000:96000] = 0
    mic = in_room(ref, 2) + hiss(len(ref)) + near * (abs(np.arange(len(ref)) - 80000) < 12000)
    plain, shifted = (nkf_jax.cancel(ref, mic + x, model="default", delay=0) for x in (0, 0.05))
    np.testing.assert_allclose(plain[72000:92000], mic[72000:92000], atol=1e-6)
    for part in (slice(16000, 48000), slice(96000, 127000)):
        assert ratio(mic[part], audible(shifted)[part]) > ratio(mic[part], plain[part]) - 3 > 30
        assert shifted[part].mean() == pytest.approx(0.05, rel=0.02)


def test_the_echo_of_an_offset_in_the_reference_is_removed():
    ref = scene(4).ref + 0.002
    mic = in_room(ref - 0.002, 2) + 0.01 + hiss(len(ref))
    assert ratio(mic[16000:-1024], nkf_jax.cancel(ref, mic, delay=0)[16000:-1024]) > 35


@pytest.mark.slow
def test_the_treble_loses_its_echo_and_keeps_its_talker():
    ref, near = (SIGNALS["_voice"](seed, 3, 48000) for seed in (1, 2))
    echo, talks = 0.7 * np.roll(ref, 200), np.arange(len(ref)) > 72000
    model = nkf_jax.load("default", 48000)
    out, trace = model.trace(model.params, ref, echo + near * talks)

    def treble(signal):
        return abs(np.fft.rfft(signal * np.hanning(48000))[9000:19000])

    assert ratio(treble(echo[20000:68000]), treble(out[20000:68000])) > 30
    assert ratio(treble(near[-50000:-2000]), treble((out - near)[-50000:-2000])) > 5
    assert trace.echo_path.shape[1:] == (1537, 9)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_a_reply_with_no_treble_of_its_own_starts_without_a_burst(seed):
    rng = np.random.default_rng(seed)
    speech = resample(scene(8).ref, 16000, 48000)
    loud = np.flatnonzero(abs(speech[:-48000]) > 2 * speech.std())
    ref = np.concatenate(
        [np.r_[np.zeros(72000), speech[at:][:48000]] for at in rng.choice(loud, 3)]
    )
    mic = 0.7 * np.roll(ref, 200) + 3e-4 * rng.standard_normal(len(ref))

    def loudest(signal):
        spectra = np.fft.rfft(signal.reshape(-1, 4800) * np.hanning(4800))
        return np.linalg.norm(spectra[:, 900:1900], axis=1).max()

    assert loudest(nkf_jax.cancel(ref, mic, 48000, delay=0)) < loudest(mic)
