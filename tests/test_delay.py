import numpy as np
import pytest

from nkf_jax.canceller.recording import cancel
from nkf_jax.dsp.alignment import Aligner
from nkf_jax.dsp.signals import resample
from nkf_jax.dsp.erle import erle
from nkf_jax.evaluation import stress
from tests.helpers import scene

REF, ECHO, NEAR = scene(24)


def align(ref, mic, look_ahead=True, rate=16000, fixed=None):
    aligner = Aligner(rate, 256, 1, fixed, look_ahead)
    return aligner, np.concatenate([aligner.push(ref, mic[None])[0], aligner.finish()[0]])


@pytest.mark.parametrize("rate", [8000, 16000, 44100])
@pytest.mark.parametrize("milliseconds", [-250, -60, 35, 1000])
def test_a_file_is_aligned_from_its_first_sample(rate, milliseconds):
    ref, near = (resample(x[:96000], 16000, rate) for x in (REF, NEAR))
    shift = milliseconds * rate // 1000
    aligner, aligned = align(ref, np.roll(ref, shift) + near, rate=rate)
    assert list(aligner.found_ms) == [pytest.approx(milliseconds, abs=1)]
    start = max(shift, 0)
    matches = [
        np.array_equal(
            aligned[start : start + 500], np.roll(ref, shift - early)[start : start + 500]
        )
        for early in range(rate // 200)
    ]
    assert any(matches)


@pytest.mark.parametrize("milliseconds", [-50, 0, 20, 3000])
def test_a_fixed_delay_is_a_plain_shift(milliseconds):
    expected = np.roll(np.pad(REF, (0, 50000)), 16 * milliseconds)[: len(REF)]
    np.testing.assert_array_equal(align(REF, ECHO, fixed=milliseconds)[1][: len(REF)], expected)


def test_it_holds_still_with_no_echo():
    aligner, aligned = align(REF, NEAR, look_ahead=False)
    assert not aligner.found_ms
    np.testing.assert_array_equal(aligned, REF)


def test_it_holds_still_through_silence_double_talk_and_a_headset():
    ref, echo = REF.copy(), np.roll(ECHO, 3200)
    ref[80000:160000] = echo[83200:163200] = echo[280000:] = 0
    aligner, aligned = align(ref, echo + 2 * NEAR * (np.arange(len(ref)) > 40000), False)
    assert len(aligner.found_ms) == 1
    assert any(np.array_equal(aligned[48000:], np.roll(ref, d)[48000:]) for d in range(3100, 3400))


@pytest.mark.parametrize("ppm", [-300, 15, 100])
def test_drift_is_measured(ppm):
    echo = resample(np.pad(ECHO, (3000, 0)), 16000, 16000 * (1 + ppm * 1e-6))[: len(REF)]
    assert align(REF, echo + NEAR)[0].tracker.drift.rate * 1e6 == pytest.approx(ppm, abs=3)


@pytest.mark.parametrize("model", ["default", "tfdkf"])
def test_delays_jumps_and_drift_cost_little(model):
    scores = stress.timing_scores(scene(24), model)
    needed = min(scores["aligned"] - 4, 20)
    assert {case: score for case, score in scores.items() if score < needed} == {}


def test_without_alignment_a_late_echo_stays():
    echo = np.roll(ECHO[:96000], 8000)
    scores = [erle(echo, cancel(REF, echo, model="tfdkf", delay=d)) for d in (0, 500, "auto")]
    assert min(scores[1:]) > scores[0] + 10
