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

__all__ = ["EchoCanceller"]

_RESERVE_SECONDS = 0.02
"""It comes off the echo's delay, so it must stay under a sound card's buffers in and out."""


class EchoCanceller(BaseAudioFilter):
    """A transport's `audio_in_filter`, for one call. `FilterEnableFrame` switches it off and on.

    Args:
        channels: The transport's `audio_in_channels`. They are mixed down.
        options: `model`, `denoise` and the other arguments of `Stream`, but for its rate.
    """

    def __init__(self, *, channels: int = 1, **options: Any) -> None:
        self._channels, self._options, self._cancelling = channels, options, True
        self._call: Call | None = None

    @property
    def status(self) -> Status | None:
        """None unless the pipeline is running."""
        return self._call.status if self._call else None

    def reference(self) -> FrameProcessor:
        """Goes right after `transport.output()`, where audio is paced, mixed and at its volume."""
        return _Reference(self)

    async def start(self, sample_rate: int) -> None:
        self._call = await asyncio.to_thread(Call, sample_rate, **self._options)

    async def stop(self) -> None:
        self._call = None

    async def process_frame(self, frame: frames.FilterControlFrame) -> None:
        if isinstance(frame, frames.FilterEnableFrame):
            self._cancelling = frame.enable

    async def filter(self, audio: bytes) -> bytes:
        return self._call.capture(audio, self._channels, self._cancelling) if self._call else audio


class _Reference(FrameProcessor):
    """What reaches it has been sent, so an interruption must drop none of it."""

    def __init__(self, canceller: EchoCanceller) -> None:
        super().__init__(enable_direct_mode=True)
        self._canceller = canceller

    async def process_frame(self, frame: frames.Frame, direction: FrameDirection) -> None:
        await super().process_frame(frame, direction)
        call, is_sent = self._canceller._call, direction is FrameDirection.DOWNSTREAM
        is_audio = isinstance(frame, frames.OutputAudioRawFrame)
        if call and is_sent and is_audio and frame.transport_destination is None:
            call.play(frame.audio, frame.sample_rate, frame.num_channels, _RESERVE_SECONDS)
        await self.push_frame(frame, direction)
