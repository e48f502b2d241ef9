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
from nkf_jax.evaluation.systems import streamed
from nkf_jax.files.samples import fit_length, resample
from nkf_jax.runtime.playback import Playback
from nkf_jax.runtime.resampling import DELAY_SECONDS
from tests.helpers import ROOT, hiss, in_room, ratio, scene

REF, ECHO, NEAR, *_ = scene(9)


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


@pytest.mark.parametrize(("rate", "new_rate"), [(24000, 16000), (44100, 16000), (8000, 48000)])
def test_resampling_keeps_its_phase_however_small_and_late_the_chunks(rate, new_rate):
    def tones(time):
        return np.float32(np.sin(2 * np.pi * np.outer(time, [440, 3100])))

    queue, reply, taken = Playback(new_rate, 2), tones(np.arange(rate) / rate), []
    for chunk in np.split(reply, np.sort(np.random.default_rng(0).integers(rate, size=500))):
        queue.add(chunk, rate)
        chunk[:] = 0
        taken.append(queue.take(queue.queued))
        assert not queue.take(7).any()
    expected = tones(np.arange(new_rate) / new_rate - DELAY_SECONDS)
    np.testing.assert_allclose(np.concatenate(taken)[300:], expected[300:], atol=2e-3)


@pytest.mark.parametrize("is_cut", [False, True])
def test_a_resampled_reply_is_whole_and_leaves_nothing_to_the_next(is_cut):
    queue, late = Playback(16000, 1), round(DELAY_SECONDS * 16000)
    for _ in range(2):
        queue.add(np.ones((3000 if is_cut else 1500, 1), np.float32), 24000)
        first = queue.take(1000)
        if is_cut:
            queue.clear()
        sounds = np.flatnonzero(np.r_[first, queue.take(500), queue.take(500)] > 0.5)
        np.testing.assert_array_equal(sounds, late + np.arange(1000))


def captured(stream, mic, events):
    parts = []
    for start in range(0, len(mic), 320):
        events.get(start, tuple)()
        parts.append(stream.capture(mic[start : start + 320]))
    return np.r_[np.concatenate(parts), stream.flush()][stream.latency :]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("seconds", [-12, -1.5, -0.2, 3, 9])
def test_the_stream_finds_its_place_when_the_sound_skips_or_stalls(seconds, seed):
    ref, stream, step = scene(24, seed).ref, Stream(), int(seconds * 16000)
    before, after = np.split(in_room(ref, 90, seed), [64000])
    echo = np.r_[before, np.zeros(max(step, 0)), after[max(-step, 0) :]]
    stream.play(ref)
    later = slice(64000 + max(step, 0) + (32000 if abs(seconds) < 3 else 80000), None)
    assert ratio(echo[later], captured(stream, echo + hiss(len(echo)), {})[later]) > 30


def test_a_pause_holds_the_queue_and_an_interruption_ends_it():
    stream, echo = Stream(), in_room(np.insert(REF, 64000, np.zeros(48000)), 150)
    stream.play(REF)
    queued = []
    events = {
        64000: stream.pause,
        96000: lambda: queued.append(stream.status.queued_seconds),
        112000: stream.resume,
    }
    assert ratio(echo[112000:], captured(stream, echo + hiss(len(echo)), events)[112000:]) > 30
    assert queued == [5]
    stream.pause()
    stream.interrupt()
    stream.play(REF[:1600])
    stream.capture(REF[:800])
    assert stream.status.queued_seconds == 0.05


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
