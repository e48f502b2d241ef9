"""Echo cancellation for a Pipecat pipeline.

canceller = EchoCanceller(denoise=True)
params = TransportParams(audio_in_enabled=True, audio_in_filter=canceller, ...)
pipeline = Pipeline([transport.input(), ..., transport.output(), canceller.reference()])
"""

import asyncio
from typing import Any

from nkf_jax.errors import import_extra
from nkf_jax.integrations.call import Call
from nkf_jax.runtime.status import Status

import_extra("pipecat", "pipecat-ai")

from pipecat.audio.filters.base_audio_filter import BaseAudioFilter  # noqa: E402
from pipecat.frames import frames  # noqa: E402
from pipecat.processors.frame_processor import FrameDirection, FrameProcessor  # noqa: E402
from pipecat.transports.base_input import BaseInputTransport  # noqa: E402

__all__ = ["EchoCanceller"]

_RESERVE_SECONDS = 0.02
"""It comes off the echo's delay, so it must stay under a sound card's buffers in and out."""
_PACED_SECONDS = 0.25
"""A transport that has taken more than this ahead of time buffers it, and drops it when the user
interrupts. Any other has played all that it took."""
_GONE_SECONDS = 60


class EchoCanceller(BaseAudioFilter):
    """A transport's `audio_in_filter`, for one call. `FilterEnableFrame` switches it off and on.

    Args:
        channels: The transport's `audio_in_channels`. They are mixed down.
        options: `model`, `denoise` and the other arguments of `Stream`, but for its rate.
    """

    def __init__(self, *, channels: int = 1, **options: Any) -> None:
        self._channels, self._options, self._cancelling = channels, options, True
        self._calls: dict[str | None, Call] = {}
        """By participant, since each has a room of their own. The first has no name until heard."""
        self._knows_users = False

    @property
    def status(self) -> Status | None:
        """Of the participant who most likely talks. None unless the pipeline is running."""
        each = (call.status for call in self._calls.values())
        return max(each, key=lambda status: status.voice_probability, default=None)

    def reference(self) -> FrameProcessor:
        """Goes right after `transport.output()`, where audio is paced, mixed and at its volume."""
        return _Reference(self)

    async def start(self, sample_rate: int) -> None:
        self._calls = {None: await asyncio.to_thread(Call, sample_rate, **self._options)}

    async def stop(self) -> None:
        self._calls = {}

    async def process_frame(self, frame: frames.FilterControlFrame) -> None:
        if isinstance(frame, frames.FilterEnableFrame):
            self._cancelling = frame.enable

    async def filter(self, audio: bytes) -> bytes:
        """A filter is not told whose audio it is, so that waits until its frame is pushed."""
        return audio if self._knows_users else self._clean(None, audio)

    def _before_push(self, transport: FrameProcessor, frame: frames.Frame) -> None:
        if isinstance(frame, frames.InputAudioRawFrame):
            frame.audio = self._clean(getattr(frame, "user_id", ""), frame.audio)

    def _clean(self, user: str | None, audio: bytes) -> bytes:
        if not (calls := self._calls):
            return audio
        if user not in calls:
            calls[user] = (
                calls.pop(None) if None in calls else [*calls.values()][-1].for_another_user()
            )
        out = calls[user].capture(audio, self._channels, self._cancelling)
        self._calls = {name: x for name, x in calls.items() if x.seconds_away < _GONE_SECONDS}
        return out


class _Reference(FrameProcessor):
    def __init__(self, canceller: EchoCanceller) -> None:
        super().__init__(enable_direct_mode=True)
        self._canceller, self._users = canceller, set[str]()

    async def setup(self, setup: Any) -> None:
        await super().setup(setup)
        source = self.previous
        while source and not isinstance(source, BaseInputTransport):
            source = source.previous
        if source and not self._canceller._knows_users:
            source.add_event_handler("on_before_push_frame", self._canceller._before_push)
            self._canceller._knows_users = True

    async def process_frame(self, frame: frames.Frame, direction: FrameDirection) -> None:
        await super().process_frame(frame, direction)
        if direction is FrameDirection.DOWNSTREAM:
            for call in self._canceller._calls.values():
                self._follow(call, frame)
        if isinstance(frame, frames.UserAudioRawFrame) and not self._canceller._knows_users:
            self._users.add(frame.user_id)
            if len(self._users) > 1:
                await self.push_error(
                    "nkf-jax cannot keep several participants apart, unless canceller.reference() "
                    "is in the same Pipeline as transport.input()"
                )
                await self.push_frame(frames.CancelWorkerFrame(), FrameDirection.UPSTREAM)
        await self.push_frame(frame, direction)

    @staticmethod
    def _follow(call: Call, frame: frames.Frame) -> None:
        if isinstance(frame, frames.OutputAudioRawFrame) and frame.transport_destination is None:
            call.play(frame.audio, frame.sample_rate, frame.num_channels, _RESERVE_SECONDS)
        elif (
            isinstance(frame, frames.InterruptionFrame)
            and call.status.queued_seconds > _PACED_SECONDS
        ):
            call.interrupt()
