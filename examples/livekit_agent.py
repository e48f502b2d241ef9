"""A LiveKit agent in a simulated room. It needs no account, server or sound card.

    pip install ".[livekit]" livekit-plugins-silero
    python examples/livekit_agent.py [--no-canceller]

Without the canceller, it hears its own voice and interrupts itself. The three lines that an agent
of your own needs are marked. In a real room, the second is an argument of `AudioInputOptions`.
"""

import asyncio
import sys
import time
from collections.abc import AsyncIterator, Callable, Sequence

from livekit import rtc
from livekit.agents import Agent, AgentSession
from livekit.agents.voice import io
from livekit.plugins import silero
from simulated_room import RATE, Room, Turn, pcm, report, two_turns

from nkf_jax.integrations.livekit import EchoCanceller

Frames = AsyncIterator[rtc.AudioFrame]


def as_frame(data: bytes) -> rtc.AudioFrame:
    return rtc.AudioFrame(data, RATE, 1, len(data) // 2)


async def through_a_track(room: Room, canceller: EchoCanceller | None) -> Frames:
    source = rtc.AudioSource(RATE, 1, queue_size_ms=0)
    stream = rtc.AudioStream.from_track(
        track=rtc.LocalAudioTrack.create_audio_track("microphone", source),
        sample_rate=RATE,
        frame_size_ms=50,
        noise_cancellation=canceller,  # <- 2. clean the microphone
    )

    async def send() -> None:
        async for data in room.microphone(0.01):
            await source.capture_frame(as_frame(data))

    sending = asyncio.create_task(send())
    try:
        async for event in stream:
            yield event.frame
    finally:
        sending.cancel()
        await stream.aclose()
        await source.aclose()


class Microphone(io.AudioInput):
    def __init__(self, frames: Frames) -> None:
        super().__init__(label="microphone")
        self.frames = frames

    async def __anext__(self) -> rtc.AudioFrame:
        return await anext(self.frames)


class Loudspeaker(io.AudioOutput):
    """As a room's own output does, it drops the 0.2 s that it holds when it is paused."""

    def __init__(self, room: Room) -> None:
        capabilities = io.AudioOutputCapabilities(pause=True)
        super().__init__(label="RoomIO", capabilities=capabilities, sample_rate=RATE)
        self.room, self.stops, self.seconds = room, list[float](), 0.0
        self.playout: asyncio.Task[None] | None = None

    async def capture_frame(self, frame: rtc.AudioFrame) -> None:
        await super().capture_frame(frame)
        if not self.seconds:
            self.on_playback_started(created_at=time.time())
        self.seconds += frame.duration
        self.room.play(frame.data.tobytes())

    def flush(self) -> None:
        super().flush()
        self.playout = asyncio.create_task(self.play_out())

    async def play_out(self) -> None:
        while self.room.unplayed_seconds:
            await asyncio.sleep(0.01)
        self.finish(interrupted=False)

    def finish(self, interrupted: bool) -> None:
        if seconds := self.seconds:
            self.seconds = 0.0
            self.on_playback_finished(playback_position=seconds, interrupted=interrupted)

    def clear_buffer(self) -> None:
        self.stops.append(self.room.seconds)
        self.room.drop()
        self.finish(interrupted=True)

    def pause(self) -> None:
        self.stops.append(self.room.seconds)
        self.room.drop(0 if self.room.paused else 0.2)
        self.room.paused = True

    def resume(self) -> None:
        self.room.paused = False


async def spoken(turn: Turn) -> Frames:
    yield as_frame(pcm(turn.reply))


async def converse(
    room: Room,
    turns: Sequence[Turn],
    canceller: EchoCanceller | None,
    microphone: Callable[[Room, EchoCanceller | None], Frames] = through_a_track,
) -> list[float | None]:
    """For each reply, the second at which it was interrupted."""
    session: AgentSession = AgentSession(
        vad=silero.VAD.load(),
        turn_handling={"turn_detection": "vad", "interruption": {"mode": "vad"}},
        aec_warmup_duration=None,  # or the user could not interrupt in the first 3 s
        user_away_timeout=None,
    )
    loudspeaker = Loudspeaker(room)
    session.input.audio, session.output.audio = Microphone(microphone(room, canceller)), loudspeaker
    if canceller:
        canceller.attach(session)  # <- 3. tell it what the agent says
    await session.start(Agent(instructions=""), record=False)

    stops = []
    for turn in turns:
        await asyncio.sleep(3.0)  # until the user has finished
        loudspeaker.stops.clear()
        began = room.begin(turn)
        await session.say("", audio=spoken(turn))
        stops.append(loudspeaker.stops[0] - began if loudspeaker.stops else None)
        if turn.user is not None:  # who talks even if the reply has ended early
            await asyncio.sleep(began + turn.user_starts - room.seconds)
    await session.aclose()
    return stops


async def main() -> None:
    canceller = None if "--no-canceller" in sys.argv else await EchoCanceller.create()  # <- 1.
    report(await converse(Room(), two_turns(), canceller))


if __name__ == "__main__":
    asyncio.run(main())
