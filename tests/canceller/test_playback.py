"""`play`, `capture` and `interrupt`, bytes, and the example that uses them."""

import itertools
import runpy
import sys
import threading
import types

import numpy as np
import pytest
import soundfile

from nkf_jax import Stream
from nkf_jax.canceller.playback import Playback
from nkf_jax.dsp.signals import fit_length
from nkf_jax.evaluation.systems import streamed
from nkf_jax.files.samples import resample
from tests.helpers import ROOT, in_room, ratio, scene

REF, ECHO, NEAR, _ = scene(9)


def pcm(signal):
    return np.rint(signal * 32768).astype("<i2").tobytes()


def test_queued_replies_clean_as_well_as_aligned_signals():
    replies, starts, cut = resample(REF, 16000, 24000).reshape(3, -1), (8000, 72000, 110000), 96000
    played = np.zeros(170000, np.float32)
    for start, reply in zip(starts, replies, strict=True):
        played[start : start + 48000] = resample(reply, 24000, 16000)
        played[cut : starts[2]] = 0
    echo, near = in_room(played, 120), 0.3 * fit_length(NEAR, len(played))
    edges = np.unique(
        [*starts, cut, 0, len(played), *np.random.default_rng(0).integers(len(played), size=600)]
    )
    stream, pieces = Stream(), []
    for start, end in itertools.pairwise(edges):
        if start in starts:
            for part in np.array_split(replies[starts.index(start)], 7):
                stream.play(pcm(part), sample_rate=24000)
        if start == cut:
            stream.interrupt()
        pieces.append(stream.capture(pcm((echo + near)[start:end])))
    out = np.frombuffer(b"".join([*pieces, stream.flush()]), "<i2")[stream.latency :] / 32768
    assert ratio(echo, out - near) > ratio(echo, streamed(played, echo + near) - near) - 3


def test_bytes_and_buffers_give_what_int16_arrays_give():
    ref, mic = pcm(REF[:8000]), pcm(ECHO[:8000])
    expected = Stream().process(*(np.frombuffer(x, "<i2") for x in (ref, mic)))
    for kind in (bytes, bytearray, memoryview):
        assert Stream().process(kind(ref), kind(mic)) == pcm(expected)
    with pytest.raises(ValueError, match="mic_chunk has 3 bytes"):
        Stream().process(b"abcd", b"abc")


def test_the_queue_keeps_every_sample_in_order_across_threads():
    queue, values = Playback(16000, 1), np.arange(1, 100001, dtype=np.float32)[:, None]
    player = threading.Thread(
        target=lambda: [queue.add(x, 16000) for x in np.array_split(values, 999)]
    )
    player.start()
    taken = []
    while player.is_alive():
        taken.append(queue.take(137))
    taken = np.concatenate([*taken, queue.take(len(values))])
    np.testing.assert_array_equal(taken[taken > 0], values[:, 0])


def test_a_resampled_reply_is_whole_and_the_callers_buffer_is_free():
    queue, reply = Playback(16000, 1), resample(REF[:4000], 16000, 24000)[:, None]
    expected = resample(reply, 24000, 16000)
    queue.add(reply, 24000)
    reply[:] = 0
    np.testing.assert_allclose(queue.take(4000), expected, atol=1e-5)
    assert not queue.take(100).any()


def test_the_queue_has_a_limit_and_a_refusal_changes_nothing():
    stream = Stream()
    stream.play(np.zeros(599 * 16000, np.float32))
    with pytest.raises(ValueError, match="600 s"):
        stream.play(np.zeros(2 * 8000), sample_rate=8000)
    stream.play(np.zeros(16000))


def test_the_example_runs_on_a_simulated_device(tmp_path, monkeypatch):
    class Device:
        """Its microphone delivers in uneven callbacks, from a thread of its own."""

        def __init__(self, rate, channels, dtype, callback):
            device.callback = callback

        def __enter__(self):
            return self

        def __exit__(self, *_):
            device.thread.join()

    def play(sound, rate):
        device.echo = in_room(resample(sound, rate, 16000), 90)
        chunks = np.split(device.echo, np.cumsum(np.random.default_rng(0).integers(1, 700, 300)))
        device.thread = threading.Thread(
            target=lambda: [device.callback(memoryview(pcm(x)), len(x), None, None) for x in chunks]
        )
        device.thread.start()

    device = types.SimpleNamespace(RawInputStream=Device, play=play, stop=lambda: None)
    monkeypatch.setitem(sys.modules, "sounddevice", device)
    soundfile.write(tmp_path / "reply.wav", resample(REF, 16000, 24000), 24000)
    monkeypatch.setattr(
        sys, "argv", ["", f"{tmp_path}/reply.wav", f"{tmp_path}/heard.wav", "--seconds=4"]
    )
    runpy.run_path(str(ROOT / "examples" / "live_agent.py"), run_name="__main__")
    assert ratio(device.echo[:60000], soundfile.read(tmp_path / "heard.wav")[0][:60000]) > 20
