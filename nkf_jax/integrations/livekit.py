"""Echo cancellation for a LiveKit agent.

canceller = await EchoCanceller.create(denoise=True)
options = RoomOptions(audio_input=AudioInputOptions(noise_cancellation=canceller))
await session.start(agent, room=room, room_options=options)
canceller.attach(session)
"""

import asyncio
import logging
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

    @classmethod
    async def create(cls, *, sample_rate: int = 24000, **options: Any) -> "EchoCanceller":
        """Takes the audio input's rate, and `model`, `denoise` or other arguments of `Stream`."""
        return cls(await asyncio.to_thread(Call, sample_rate, **options), options)

    def attach(self, session: Any) -> None:
        """Takes the reference from a session's audio output. Call it after `session.start`."""
        if session.output.audio is None:
            raise InputError("session has no audio output yet: call attach after session.start")
        session.output.audio = _Reference(self, session.output.audio)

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


class _Reference(io.AudioOutput):
    def __init__(self, canceller: EchoCanceller, following: io.AudioOutput) -> None:
        super().__init__(
            label="nkf-jax",
            capabilities=io.AudioOutputCapabilities(pause=True),
            next_in_chain=following,
            sample_rate=following.sample_rate,
        )
        self._canceller = canceller

    async def capture_frame(self, frame: rtc.AudioFrame) -> None:
        await super().capture_frame(frame)
        # A room holds the first frame until somebody listens.
        await self.next_in_chain.capture_frame(frame)
        self._canceller._call.play(frame.data.tobytes(), frame.sample_rate, frame.num_channels)

    def flush(self) -> None:
        super().flush()
        self.next_in_chain.flush()

    def clear_buffer(self) -> None:
        self._canceller._call.interrupt()
        self.next_in_chain.clear_buffer()

    def pause(self) -> None:
        last = self
        while last.next_in_chain:
            last = last.next_in_chain
        self._canceller._call.pause(_ROOM_BUFFER_SECONDS * (last.label == "RoomIO"))
        super().pause()

    def resume(self) -> None:
        self._canceller._call.resume()
        super().resume()
