"""What the frameworks' own quick starts and hosted transports do, and the examples do not."""

import asyncio

import numpy as np
import pytest
from livekit.agents import Agent, AgentSession
from pipecat.frames import frames
from pipecat.pipeline.pipeline import Pipeline
from pipecat.pipeline.worker import PipelineParams, PipelineWorker
from pipecat.processors.frame_processor import FrameProcessor
from pipecat.transports.base_transport import TransportParams
from pipecat.workers.runner import WorkerRunner

from nkf_jax.integrations import livekit, pipecat
from tests.integrations import agents
from tests.integrations.agents import VOICES, Room, Turn, pcm, quickly, voice

REPLY, USER = voice(VOICES / "far.opus", 0, 8), voice(VOICES / "near.opus", 0, 6)


def under_the_echo_db(heard):
    return 20 * np.log10(REPLY.std() / (np.std(heard) / 32768 + 1e-9))


async def greeting(attaches_first, during=lambda speaker: None):
    """What a LiveKit agent hears while it greets from `on_enter`."""
    example, room, heard = agents.livekit_agent, Room(0.1), []
    canceller, session = await livekit.EchoCanceller.create(), AgentSession(user_away_timeout=None)

    async def text_to_speech():
        await asyncio.sleep(0.1)
        async for frame in example.spoken(Turn(REPLY)):
            yield frame

    class Greeter(Agent):
        async def on_enter(self):
            self.session.say("", audio=text_to_speech())

    if attaches_first:
        canceller.attach(session)
    session.output.audio = speaker = example.Loudspeaker(room)
    await session.start(Greeter(instructions=""), record=False)
    if not attaches_first:
        await asyncio.sleep(0.05)
        canceller.attach(session)
    during(speaker)
    async for frame in agents.directly(room, canceller):
        heard += frame.data
        if room.seconds > 8:
            return heard


@pytest.mark.parametrize("attaches_first", [True, False])
def test_livekit_cancels_a_greeting_from_on_enter(attaches_first):
    assert under_the_echo_db(quickly(greeting(attaches_first))) > 30


def test_livekit_pauses_for_a_short_sound_and_goes_on_without_hearing_itself():
    def pause(speaker):
        for at, action in ((3, speaker.pause), (5, speaker.resume)):
            asyncio.get_running_loop().call_later(at, action)

    assert under_the_echo_db(quickly(greeting(True, pause))[5 * 24000 :]) > 30.5


class Buffering(agents.pipecat_agent.Loudspeaker):
    """As Pipecat's LiveKit transport: it takes sound ahead of time, and drops that when told."""

    seconds = 1.0

    async def write_audio_frame(self, frame):
        self.room.play(frame.audio)
        while self.room.unplayed_seconds > self.seconds:
            await asyncio.sleep(0.005)
        return True

    async def process_frame(self, frame, direction):
        await super().process_frame(frame, direction)
        if isinstance(frame, frames.InterruptionFrame):
            self.room.drop()


class Listener(FrameProcessor):
    def __init__(self):
        super().__init__()
        self.heard = {}

    async def process_frame(self, frame, direction):
        await super().process_frame(frame, direction)
        if isinstance(frame, frames.UserAudioRawFrame):
            self.heard.setdefault(frame.user_id, []).extend(np.frombuffer(frame.audio, "<i2"))
        await self.push_frame(frame, direction)


async def meeting(rooms, script, buffered=0.04, nested=False):
    """What a Pipecat agent hears of each participant. Only the first has a loudspeaker."""
    canceller, listener, errors = pipecat.EchoCanceller(), Listener(), []
    params = TransportParams(
        audio_in_enabled=True, audio_out_enabled=True, audio_in_filter=canceller
    )
    microphone, speaker = agents.pipecat_agent.Microphone(params), Buffering(params, rooms[0])
    speaker.seconds, output = buffered, [speaker, canceller.reference()]
    pipeline = Pipeline([microphone, listener, *([Pipeline(output)] if nested else output)])
    rates = PipelineParams(audio_in_sample_rate=16000, audio_out_sample_rate=24000)
    worker = PipelineWorker(pipeline, params=rates, enable_rtvi=False)
    worker.add_event_handler("on_pipeline_error", lambda _, frame: errors.append(frame.error))

    async def listen(number, room):
        async for data in room.microphone(0.02, 16000):
            frame = frames.UserAudioRawFrame(data, 16000, 1, user_id=str(number))
            await microphone.push_audio_frame(frame)

    await (runner := WorkerRunner(handle_sigint=False)).add_workers(worker)
    running = asyncio.create_task(runner.run())
    await speaker.ready.wait()
    listening = [asyncio.create_task(listen(*each)) for each in enumerate(rooms)]
    for frame, seconds in script:
        await worker.queue_frame(frame)
        await asyncio.sleep(seconds)
    for task in listening:
        task.cancel()
    await worker.cancel()
    await running
    return errors or listener.heard


def said(signal):
    return frames.TTSAudioRawFrame(pcm(signal), 24000, 1)


@pytest.mark.parametrize("buffered", [1.0, 60.0])
def test_pipecat_forgets_what_a_buffering_transport_dropped(buffered):
    script = [(said(REPLY), 3), (frames.InterruptionFrame(), 0.3), (said(REPLY[::-1]), 3)]
    heard = quickly(meeting([Room(0.2)], script, buffered))["0"]
    assert under_the_echo_db(heard[int(3.3 * 16000) :]) > 40


def test_pipecat_keeps_participants_apart():
    rooms = Room(0.2), Room(seed=1)
    rooms[1].begin(Turn(REPLY, USER, 2))
    heard = quickly(meeting(rooms, [(said(REPLY), 8)]))
    assert under_the_echo_db(heard["0"][2 * 16000 :]) > 40
    assert abs(under_the_echo_db(heard["1"][2 * 16000 :])) < 1


def test_pipecat_refuses_participants_that_it_cannot_keep_apart():
    errors = quickly(meeting([Room(), Room(seed=1)], [(said(REPLY), 1)], nested=True))
    assert "cannot keep several participants apart" in errors[0]
