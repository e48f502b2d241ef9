"""A loudspeaker, a user and a microphone in one room, for the two agents beside this file."""

import asyncio
from collections.abc import AsyncIterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import soxr

RATE = 24000
VOICES = Path(__file__).parents[1] / "nkf_jax" / "data" / "voices"


class Turn(NamedTuple):
    reply: np.ndarray
    user: np.ndarray | None = None
    user_starts: float = 1.5
    """Seconds after the reply."""


def voice(path: Path, start: float, seconds: float) -> np.ndarray:
    signal = soxr.resample(*soundfile.read(path, dtype="float32"), RATE)
    signal = signal[round(start * RATE) :]
    signal = signal[np.argmax(abs(signal) > 0.1 * abs(signal).max()) :][: round(seconds * RATE)]
    return 0.05 * signal / signal.std()


def two_turns() -> list[Turn]:
    """The user listens to the first reply, and breaks into the second."""
    far, near = VOICES / "far.opus", VOICES / "near.opus"
    return [Turn(voice(far, 0, 4)), Turn(voice(far, 4, 5), voice(near, 0, 2))]


def pcm(signal: np.ndarray) -> bytes:
    return np.clip(32768 * signal, -32768, 32767).astype("<i2").tobytes()


def report(stops: list[float | None]) -> None:
    for number, seconds in enumerate(stops, 1):
        ending = "was spoken to its end" if seconds is None else f"was cut off at {seconds:.2f} s"
        print(f"Reply {number} {ending}.")


class Room:
    """`delay` stands for the network and the user's device, there and back."""

    def __init__(self, delay: float = 0.2, loudness: float = 1.0, seed: int = 0) -> None:
        self._rng = np.random.default_rng(seed)
        tail = self._rng.standard_normal(6000) * np.exp(
            -np.arange(6000) / self._rng.uniform(300, 1200)
        )
        direct = np.r_[np.zeros(round(delay * RATE)), self._rng.uniform(15, 40), tail]
        self._response = loudness * direct / np.linalg.norm(direct)
        self._unplayed, self._air = np.zeros(0), np.zeros(30 * RATE)
        self.seconds, self.paused, self.muted = 0.0, False, False

    @property
    def unplayed_seconds(self) -> float:
        return len(self._unplayed) / RATE

    def play(self, data: bytes) -> None:
        self._unplayed = np.r_[self._unplayed, np.frombuffer(data, "<i2") / 32768]

    def drop(self, seconds: float = 3600) -> None:
        self._unplayed = self._unplayed[round(seconds * RATE) :]

    def begin(self, turn: Turn) -> float:
        if turn.user is not None:
            self._air[round(turn.user_starts * RATE) :][: len(turn.user)] += turn.user
        return self.seconds

    async def microphone(self, frame_seconds: float, rate: int = RATE) -> AsyncIterator[bytes]:
        """In real time. While it is muted, no frames come."""
        loop, size = asyncio.get_running_loop(), round(frame_seconds * RATE)
        start, length = loop.time(), 1 << (size + len(self._response)).bit_length()
        response = np.fft.rfft(self._response, length)
        resampler = soxr.ResampleStream(RATE, rate, 1, "float64")
        while True:
            self.seconds += frame_seconds
            await asyncio.sleep(start + self.seconds - loop.time())
            played, self._unplayed = np.split(self._unplayed, [0 if self.paused else size])
            self._air[:length] += np.fft.irfft(np.fft.rfft(played, length) * response)
            heard, self._air = self._air[:size], np.r_[self._air[size:], np.zeros(size)]
            heard = resampler.resample_chunk(heard + 3e-4 * self._rng.standard_normal(size))
            if len(heard) and not self.muted:
                yield pcm(heard)
