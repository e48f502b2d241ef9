"""A Pipecat agent in a simulated room. It needs no account, network or sound card.

    pip install ".[pipecat]"
    python examples/pipecat_agent.py [--no-canceller]

Without the canceller, it hears its own voice and interrupts itself. The three lines that an agent
of your own needs are marked.
"""

import asyncio
import sys
from collections.abc import Sequence

from loguru import logger
from pipecat.audio.vad.silero import SileroVADAnalyzer
from pipecat.frames import frames
from pipecat.pipeline.pipeline import Pipeline
from pipecat.pipeline.worker import PipelineParams, PipelineWorker
from pipecat.processors.audio.vad_processor import VADProcessor
from pipecat.transports.base_input import BaseInputTransport
from pipecat.transports.base_output import BaseOutputTransport
from pipecat.transports.base_transport import TransportParams
from pipecat.turns.user_stop import SpeechTimeoutUserTurnStopStrategy
from pipecat.turns.user_turn_processor import UserTurnProcessor
from pipecat.turns.user_turn_strategies import UserTurnStrategies
from pipecat.workers.runner import WorkerRunner
from simulated_room import RATE, Room, Turn, pcm, report, two_turns

from nkf_jax.integrations.pipecat import EchoCanceller


class Microphone(BaseInputTransport):
    async def start(self, frame: frames.StartFrame) -> None:
        await super().start(frame)
        await self.set_transport_ready(frame)


class Loudspeaker(BaseOutputTransport):
    def __init__(self, params: TransportParams, room: Room) -> None:
        super().__init__(params)
        self.room, self.ready = room, asyncio.Event()

    async def start(self, frame: frames.StartFrame) -> None:
        await super().start(frame)
        await self.set_transport_ready(frame)
        self.ready.set()

    async def write_audio_frame(self, frame: frames.OutputAudioRawFrame) -> bool:
        self.room.play(frame.audio)
        while self.room.unplayed_seconds > 0.04:
            await asyncio.sleep(0.005)
        return True


async def converse(
    room: Room, turns: Sequence[Turn], canceller: EchoCanceller | None
) -> list[float | None]:
    """For each reply, the second at which it was interrupted."""
    params = TransportParams(
        audio_in_enabled=True,
        audio_out_enabled=True,
        audio_in_filter=canceller,  # <- 2. clean the microphone
    )
    microphone, loudspeaker = Microphone(params), Loudspeaker(params, room)
    until_silence = SpeechTimeoutUserTurnStopStrategy(wait_for_transcript=False)
    user = UserTurnProcessor(user_turn_strategies=UserTurnStrategies(stop=[until_silence]))
    stages = [microphone, VADProcessor(vad_analyzer=SileroVADAnalyzer()), user, loudspeaker]
    stages += [canceller.reference()] if canceller else []  # <- 3. after the output
    rates = PipelineParams(audio_in_sample_rate=16000, audio_out_sample_rate=RATE)
    worker = PipelineWorker(Pipeline(stages), params=rates, enable_rtvi=False)
    interruptions: list[float] = []
    user.add_event_handler("on_user_turn_started", lambda *_: interruptions.append(room.seconds))

    async def listen() -> None:
        async for data in room.microphone(0.02, 16000):
            await microphone.push_audio_frame(frames.InputAudioRawFrame(data, 16000, 1))

    runner = WorkerRunner(handle_sigint=False)
    await runner.add_workers(worker)
    running = asyncio.create_task(runner.run())
    await loudspeaker.ready.wait()
    listening, stops = asyncio.create_task(listen()), []
    for turn in turns:
        interruptions.clear()
        began = room.begin(turn)
        await worker.queue_frames(
            [frames.TTSAudioRawFrame(pcm(turn.reply), RATE, 1), frames.TTSStoppedFrame()]
        )
        await asyncio.sleep(len(turn.reply) / RATE + 2)
        stops.append(interruptions[0] - began if interruptions else None)
    listening.cancel()
    await worker.cancel()
    await running
    return stops


if __name__ == "__main__":
    logger.remove()
    logger.add(sys.stderr, level="WARNING")
    chosen = None if "--no-canceller" in sys.argv else EchoCanceller()  # <- 1. one for each call
    report(asyncio.run(converse(Room(), two_turns(), chosen)))
