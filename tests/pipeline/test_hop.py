import jax.numpy as jnp
import numpy as np
import pytest

from nkf_jax.filters.layout import scaled_layout
from nkf_jax.filters.protocol import Cues, Filter, Frame, Output, scan
from nkf_jax.pipeline import delay_line, frame
from nkf_jax.pipeline.policy import Verdict
from nkf_jax.runtime.controls import DelayEstimate
from tests.helpers import quick_jit

LAYOUT = scaled_layout(256, None, 16000)


@quick_jit
def through_line(signal, delay):
    def step(_, line, hop):
        estimate = DelayEstimate(delay, *[jnp.zeros(())] * (len(DelayEstimate._fields) - 1))
        return delay_line.step(LAYOUT, line, hop, estimate, jnp.zeros(()))

    hops = signal.reshape(-1, 1, 256)
    return scan(Filter(float, step), {}, delay_line.init(LAYOUT, 2000), hops)[1]


@pytest.mark.parametrize("delay", [0, 5, 300, 2000])
def test_a_whole_delay_is_exact_through_many_turns_of_the_ring(delay):
    signal = np.random.default_rng(0).standard_normal(256 * 40, np.float32)
    out = through_line(signal, np.float32(delay)).ref.ravel()
    np.testing.assert_array_equal(out, np.pad(signal, (delay, 0))[: len(signal)])


@pytest.mark.parametrize("delay", [40.25, 700.5, 1999.8])
def test_a_fractional_delay_matches_the_sine_that_it_should_give(delay):
    time = np.arange(256 * 40)
    out = through_line(np.float32(np.sin(1.7 * time)), np.float32(delay)).ref.ravel()
    np.testing.assert_allclose(out[2100:], np.sin(1.7 * (time - delay))[2100:], atol=2e-3)


def test_the_lead_cue_warns_of_an_onset_and_is_zero_with_no_delay():
    signal = np.float32(np.arange(256 * 40) >= 256 * 20)
    lead = through_line(signal, np.float32(256 * 6)).cues.lead
    np.testing.assert_allclose(lead, np.isin(np.arange(40), range(20, 26)), atol=1e-4)
    assert not through_line(signal, np.float32(0)).cues.lead.any()


@pytest.mark.parametrize("fault", [1e4, np.nan])
def test_guard_hides_and_restarts_a_diverged_filter(fault, monkeypatch):
    def step(params, age, heard):
        out = heard.mic * jnp.where(age >= 5, fault, 0.5)
        return age + 1, Output(out, out)

    monkeypatch.setattr(frame, "make_filter", lambda *_: Filter(lambda: jnp.zeros(()), step))
    guarded, heard = frame.make_frame({}, LAYOUT, True), Frame(*jnp.ones((2, 256)), Cues.none())
    given = frame.Given(heard, Verdict.cancel(), jnp.ones(()))
    each = Filter(guarded.init, lambda params, state, _: guarded.step(params, state, given))
    out = scan(each, {}, each.init(), jnp.zeros(40))[1][0][:, 0]
    assert set(out.tolist()) == {0.5, 1.0}
    assert out[5] == 1
    assert (out[6:] == 0.5).any()


@pytest.mark.parametrize(("delay", "found", "cue"), [(500.0, 0, 1), (500.0, 1, 0), (0.0, 0, 0)])
def test_while_a_sound_passes_the_model_is_told_if_the_delay_is_a_guess(delay, found, cue):
    nothing = DelayEstimate(*jnp.zeros(len(DelayEstimate._fields)))
    estimate = nothing._replace(delay=jnp.float32(delay), passes=1.0, found=found)
    line, hop = delay_line.init(LAYOUT, 2000), jnp.ones((1, LAYOUT.hop))
    cues = delay_line.step(LAYOUT, line, hop, estimate, jnp.zeros(()))[1].cues
    assert cues.delay_uncertain == cue
