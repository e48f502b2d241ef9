import functools
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nkf_jax import Stream, cancel
from nkf_jax.filters.lookup import make_layout
from nkf_jax.pipeline.aligned import make_aligned, run_signal
from nkf_jax.weights.load import load_model
from tests.helpers import MODELS, quick_jit, scene

REF, ECHO, NEAR, *_ = scene()
MIC = ECHO + NEAR


def through(stream, ref, mic, cuts):
    pieces = [
        stream.process(r, m) for r, m in zip(*(np.split(x, cuts) for x in (ref, mic)), strict=True)
    ]
    assert [len(piece) for piece in pieces] == [len(m) for m in np.split(mic, cuts)]
    return np.concatenate([*pieces, stream.flush()])[stream.latency :]


@pytest.mark.parametrize("model", MODELS)
@settings(max_examples=5)
@given(
    cuts=st.lists(st.integers(0, 12000), max_size=12),
    length=st.integers(1, 12000),
    delay=st.sampled_from([0, 2.5, 100]),
)
def test_any_chunking_equals_cancel(model, cuts, length, delay):
    ref, mic = REF[:length], MIC[:length]
    out = through(Stream(model=model, delay=delay), ref, mic, sorted(cuts))
    np.testing.assert_allclose(out, cancel(ref, mic, model=model, delay=delay), atol=1e-4)


@pytest.mark.parametrize("model", ["default-1", "paper"])
def test_the_generated_code_equals_the_plain_functions(model):
    config, params, _ = load_model(model)
    aligned = make_aligned(config, layout := make_layout(config))
    plain = quick_jit(functools.partial(run_signal, aligned, layout))(params, REF, MIC).out
    np.testing.assert_allclose(cancel(REF, MIC, model=model, delay=0), plain, atol=1e-4)


@pytest.mark.parametrize("length", [1, 255, 256, 20001])
def test_the_buffers_of_both_back_ends_and_of_any_number_of_microphones_agree(length):
    ref, mic = REF[:length], np.roll(MIC, 3000)[:length]
    alone = through(Stream(), ref, mic, range(0, length, 100))
    twice = through(Stream(), ref, np.stack([mic, mic], 1), range(0, length, 333))
    np.testing.assert_array_equal(alone, twice[:, 0])
    on_jax = through(Stream(backend="jax"), ref, mic, range(0, length, 333))
    np.testing.assert_allclose(on_jax, alone, atol=1e-4)


@pytest.mark.parametrize("rate", [8000, 11025, 16000, 22050, 32000, 44100, 48000, 192000])
def test_realtime_keeps_to_20_ms_at_every_rate(rate):
    assert make_layout(load_model("realtime").config, rate).window <= 0.02 * rate


def test_only_a_stream_that_expects_two_loudspeakers_keeps_them_apart():
    two = np.stack([REF, NEAR], 1)
    with pytest.warns(UserWarning, match="mixed down"):
        mixed = Stream().process(two, MIC)
    np.testing.assert_array_equal(mixed, Stream().process(two.mean(axis=1), MIC))
    with pytest.raises(ValueError, match="ref_channels is 2"):
        Stream(ref_channels=2).process(REF, MIC)


@pytest.mark.parametrize("backend", ["native", "jax"])
def test_tracking_does_not_depend_on_chunking_and_nothing_compiles(backend):
    mic, stream, events = np.roll(MIC, 3000), Stream(backend=backend), []

    def listen(event, _seconds, **_):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    whole, cut = (through(stream, REF, mic, cuts) for cuts in ([], range(0, len(mic), 137)))
    assert not events
    jax.jit(lambda x: x + 1)(1.0)
    jax.monitoring.unregister_event_duration_listener(listen)
    assert events, "a compilation would have gone unnoticed"
    np.testing.assert_array_equal(whole, cut)
    assert stream.latency <= 1024


def test_a_rejected_chunk_changes_nothing():
    stream = Stream(delay=0)
    first = stream.process(REF[:5000], MIC[:5000])
    for ref, mic in [(REF[:9], MIC[:8]), ([np.inf], [0.0]), (REF[:9], np.zeros((9, 2)))]:
        with pytest.raises(ValueError, match="chunk"):
            stream.process(ref, mic)
    out = np.concatenate([first, stream.process(REF[5000:], MIC[5000:]), stream.flush()])
    np.testing.assert_array_equal(out[stream.latency :], through(stream, REF, MIC, []))


@pytest.mark.parametrize("bad", [np.nan, -np.inf, 2e10])
def test_float32_chunks_that_skip_python_s_checks_are_still_refused(bad):
    stream, spoiled = Stream(), np.append(MIC[:160], np.float32(bad))
    first = stream.process(REF[:5000], MIC[:5000])
    for name, chunks in ("ref", (spoiled, MIC[:161])), ("mic", (REF[:161], spoiled)):
        with pytest.raises(ValueError, match=f"{name}_chunk holds"):
            stream.process(*chunks)
    every_other = (x[5000:].repeat(2)[::2] for x in (REF, MIC))
    out = np.concatenate([first, stream.process(*every_other), stream.flush()])
    np.testing.assert_array_equal(out[stream.latency :], through(stream, REF, MIC, []))


def test_streams_that_take_turns_are_independent():
    """They share their scratch space."""
    quiet, loud, parts = Stream(), Stream(), []
    for at in range(0, len(MIC), 500):
        parts.append(quiet.process(REF[at : at + 500], MIC[at : at + 500]))
        loud.process(1e9 * MIC[at : at + 500], 1e9 * REF[at : at + 500])
    np.testing.assert_array_equal(np.concatenate(parts), Stream().process(REF, MIC))


def test_reset_and_channels():
    stream = Stream(delay=0)
    assert not stream.flush().any()
    stream.process(REF, MIC)
    stream.reset()
    stereo = through(stream, REF, np.stack([MIC, ECHO], 1), [0, 1, 700])
    np.testing.assert_array_equal(stereo[:, 1], through(stream, REF, ECHO, []))


def test_streams_in_threads_are_independent():
    def clean(gain):
        return through(Stream(), REF, ECHO + gain * NEAR, range(0, len(REF), 320))

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(clean, range(4)))
    np.testing.assert_array_equal(together, list(map(clean, range(4))))


def test_a_stream_keeps_no_history():
    stream, sizes = Stream(model="tfdkf"), []
    tracemalloc.start()
    for _ in range(10):
        stream.process(REF, MIC)
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[-1] - sizes[3] < MIC.nbytes


@pytest.mark.parametrize("options", [{}, {"denoise": True}, {"model": "realtime"}], ids=str)
@pytest.mark.parametrize("change", [255, 4000, 30001])
def test_a_stream_cannot_see_the_future(options, change):
    signals = np.stack([REF, np.roll(MIC, 3000)])
    other = np.where(np.arange(len(REF)) < change, signals, signals[::-1])
    first, second = (Stream(**options).process(*x) for x in (signals, other))
    np.testing.assert_array_equal(first[:change], second[:change])
    assert (first != second).any()
    with pytest.raises(ValueError, match="delay must be"):
        Stream(delay=-10)
