"""In the real frameworks, with their own voice detectors: `make agents`."""

import asyncio
import functools
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from pipecat.frames.frames import FilterEnableFrame

from nkf_jax import Stream
from nkf_jax.integrations import call, livekit, pipecat
from tests.integrations import agents
from tests.integrations.agents import VOICES, Room, Turn, pcm, quickly, voice

each_framework = pytest.mark.parametrize("framework", agents.FRAMEWORKS)
REPLY = voice(VOICES / "far.opus", 0, 12)
scores = functools.cache(agents.scores)


@each_framework
@pytest.mark.parametrize("denoise", [False, True])
def test_the_agent_stops_for_its_user_and_never_for_itself(framework, denoise):
    cut, later = scores(framework, True, denoise=denoise, model="default")
    assert cut == 0
    assert not np.isnan(later).any()
    assert np.median(later) <= 0.1201


@pytest.mark.parametrize(
    ("framework", "model", "denoise"),
    [("livekit", "default", True), ("pipecat", "realtime", False)],
)
def test_every_interruption_is_noticed_at_most_120_ms_later(framework, model, denoise):
    cut, later = scores(framework, True, denoise=denoise, model=model)
    assert cut == 0
    assert later.max() <= 0.1201


@each_framework
def test_with_plain_default_at_most_two_of_twenty_are_noticed_later_than_that(framework):
    assert np.sum(scores(framework, True, denoise=False, model="default")[1] > 0.1201) <= 2


@each_framework
def test_a_television_interrupts_an_agent_that_denoises_and_hardly_one_that_isolates(framework):
    watching = functools.partial(agents.scores, framework, True, kind=agents.RoomWithTelevision)
    assert watching(denoise=True)[0] >= 3
    cut, later = watching(isolate=True)
    assert cut <= 2
    # A reply that is cut off before the user speaks leaves nothing to interrupt.
    assert np.isnan(later).sum() <= min(cut, 1)


@each_framework
def test_without_a_canceller_it_does_stop_for_itself(framework):
    assert agents.scores(framework, False, count=1)[0] == 4


@each_framework
@pytest.mark.parametrize(("start", "seconds"), [(0, 3), (3, 0.1), (3, 0.6), (3, 5), (3, 16)])
def test_a_microphone_that_is_away_a_while_causes_no_interruption(framework, start, seconds):
    async def run(room):
        for at, muted in ((start, True), (start + seconds, False)):
            asyncio.get_running_loop().call_later(at, setattr, room, "muted", muted)
        return await agents.converse(framework, room, [Turn(REPLY), Turn(REPLY[::-1])])

    assert quickly(run(Room(0.3))) == [None, None]


@each_framework
def test_switching_off_keeps_the_latency(framework):
    rate = 16000 if framework == "pipecat" else 24000
    noise = pcm(0.05 * np.random.default_rng(0).standard_normal(rate))

    async def run():
        first, second = noise[:rate], noise[rate:]
        if framework == "pipecat":
            await (canceller := pipecat.EchoCanceller()).start(rate)
            out = await canceller.filter(first)
            await canceller.process_frame(FilterEnableFrame(enable=False))
            return out + await canceller.filter(second)
        canceller, as_frame = await livekit.EchoCanceller.create(), agents.livekit_agent.as_frame
        out = bytes(canceller._process(as_frame(first)).data)
        canceller.enabled = False
        assert canceller.enabled
        assert not canceller.cancelling
        return out + bytes(canceller._process(as_frame(second)).data)

    out, given, late = (
        *(np.frombuffer(x, "<i2") for x in (quickly(run()), noise)),
        Stream(rate).latency,
    )
    np.testing.assert_allclose(out[late:], given[:-late], atol=1)


def test_livekit_passes_frames_of_another_rate_until_it_has_built_for_them():
    async def run():
        canceller = await livekit.EchoCanceller.create()
        frame = agents.rtc.AudioFrame(pcm(REPLY[:3200]), 16000, 2, 1600)
        assert canceller._process(frame) is frame
        await asyncio.sleep(0.01)
        out = canceller._process(frame)
        assert (out.sample_rate, out.num_channels, out.samples_per_channel) == (16000, 2, 1600)
        assert not any(out.data[:2000])

    quickly(run())


@each_framework
def test_a_slow_build_leaves_the_event_loop_free(framework, monkeypatch):
    ticks = []

    def slow(*arguments):
        while len(ticks) < 3:
            assert time.monotonic() < deadline, "the event loop stands still"
        return Stream(*arguments)

    async def run():
        start = pipecat.EchoCanceller().start if framework == "pipecat" else None
        building = asyncio.create_task(start(16000) if start else livekit.EchoCanceller.create())
        while not building.done():
            ticks.append(await asyncio.sleep(0.01))
        await building

    deadline = time.monotonic() + 30
    monkeypatch.setattr(call, "Stream", slow)
    asyncio.run(run())


@each_framework
def test_the_example_runs_in_real_time(framework):
    example = Path(agents.livekit_agent.__file__).with_name(f"{framework}_agent.py")
    printed = subprocess.check_output([sys.executable, example], text=True, timeout=300)
    assert "Reply 1 was spoken to its end" in printed
    assert "Reply 2 was cut off" in printed
