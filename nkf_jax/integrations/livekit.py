"""Echo cancellation for a LiveKit agent.

canceller = await EchoCanceller.create(denoise=True)
options = RoomOptions(audio_input=AudioInputOptions(noise_cancellation=canceller))
canceller.attach(session)
await session.start(agent, room=room, room_options=options)
"""

import asyncio
import logging
from collections.abc import Callable
from typing import Any

from nkf_jax.errors import InputError, import_extra
from nkf_jax.integrations.call import Call
from nkf_jax.runtime.status import Status

import_extra("livekit.agents", "livekit-agents")

from livekit import rtc  # noqa: E402
from livekit.agents.voice import io  # noqa: E402

__all__ = ["EchoCanceller"]

_ROOM_BUFFER_SECONDS = 0.2
"""What a room's output holds, and drops when it is paused."""


class EchoCanceller(rtc.FrameProcessor[rtc.AudioFrame]):
    """An audio input's `noise_cancellation`, for one session. Make it with `create`.

    Attributes:
        cancelling: While it is False, the microphone passes as it is, and just as late.
    """

    def __init__(self, call: Call, options: dict[str, Any]) -> None:
        self._call, self._options, self.cancelling = call, options, True
        self._calls = {call.sample_rate: call}
        self._building: dict[int, asyncio.Task[None]] = {}
        self._tapped: io.AudioOutput | None = None

    @classmethod
    async def create(cls, *, sample_rate: int = 24000, **options: Any) -> "EchoCanceller":
        """Takes the audio input's rate, and `model`, `denoise` or other arguments of `Stream`."""
        return cls(await asyncio.to_thread(Call, sample_rate, **options), options)

    def attach(self, session: Any) -> None:
        """Takes the reference from a session's audio output, whenever it has or gets one."""

        def find(event: Any = None) -> None:
            output = session.output.audio
            while output and output.next_in_chain:
                output = output.next_in_chain
            if output and output is not self._tapped:
                self._tap(output)

        session.on("speech_created", find)
        find()

    def _tap(self, output: io.AudioOutput) -> None:
        """In place, since a speech that has begun keeps the output that it began with."""
        self._tapped, dropped = output, _ROOM_BUFFER_SECONDS * (output.label == "RoomIO")
        send = output.capture_frame

        async def capture_frame(frame: rtc.AudioFrame) -> None:
            # A room holds the first frame until somebody listens.
            await send(frame)
            self._call.play(frame.data.tobytes(), frame.sample_rate, frame.num_channels)

        def also(ours: Callable[[], Any], theirs: Callable[[], Any]) -> Callable[[], Any]:
            return lambda: (ours(), theirs())

        output.capture_frame = capture_frame
        output.clear_buffer = also(lambda: self._call.interrupt(), output.clear_buffer)
        output.pause = also(lambda: self._call.pause(dropped), output.pause)
        output.resume = also(lambda: self._call.resume(), output.resume)

    @property
    def status(self) -> Status:
        return self._call.status

    @property
    def enabled(self) -> bool:
        """Always True, or LiveKit would go around it, and the latency would jump.

        Setting it sets `cancelling`.
        """
        return True

    @enabled.setter
    def enabled(self, value: bool) -> None:
        self.cancelling = value

    def _process(self, frame: rtc.AudioFrame) -> rtc.AudioFrame:
        rate, channels = frame.sample_rate, frame.num_channels
        if rate not in self._calls:
            # Audio from before the connection comes at a rate of its own, and holds no echo.
            if rate not in self._building:
                self._building[rate] = asyncio.create_task(self._build(rate))
            return frame
        self._call = self._calls[rate]
        out = self._call.capture(frame.data.tobytes(), channels, self.cancelling)
        return rtc.AudioFrame(bytearray(out), rate, channels, frame.samples_per_channel)

    def _close(self) -> None:
        for task in self._building.values():
            task.cancel()

    async def _build(self, sample_rate: int) -> None:
        try:
            self._calls[sample_rate] = await asyncio.to_thread(Call, sample_rate, **self._options)
        except InputError as error:
            logging.getLogger("nkf_jax").warning(
                "frames at %d Hz pass as they are: %s", sample_rate, error
            )
