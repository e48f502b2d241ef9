"""Runs the examples' agents faster than real time, and scores them.

    python -m tests.integrations.agents [SPEECH]

prints the table of docs/deployment.md. SPEECH is a folder of FLAC files.
"""

import asyncio
import selectors
import sys
import types
from pathlib import Path
from unittest import mock

import numpy as np
from livekit import rtc
from loguru import logger
from scipy.signal import fftconvolve

from nkf_jax.integrations import call, livekit, pipecat
from nkf_jax.runtime.playback import Playback

sys.path.insert(0, str(Path(__file__).parents[2] / "examples"))
import livekit_agent
import pipecat_agent
from simulated_room import VOICES, Room, Turn, pcm, voice

logger.remove()
FRAMEWORKS = "pipecat", "livekit"
_WITHOUT_ECHO = {}


class QuickLoop(asyncio.SelectorEventLoop):
    """Its clock jumps over every wait, and work takes no time, so a run does not depend on load."""

    def __init__(self):
        self.seconds, selector = 0.0, selectors.DefaultSelector()
        poll = selector.select

        def select(timeout):
            if not (events := poll(0)):
                self.seconds += timeout
            return events

        selector.select = select
        super().__init__(selector)

    def time(self):
        return self.seconds

    def run_in_executor(self, executor, function, *arguments):
        (future := self.create_future()).set_result(function(*arguments))
        return future


def quickly(coroutine):
    with asyncio.Runner(loop_factory=QuickLoop) as runner:
        return runner.run(asyncio.wait_for(coroutine, 600))


async def directly(room, canceller):
    """A track runs on a clock of its own."""
    async for data in room.microphone(0.05):
        frame = livekit_agent.as_frame(data)
        yield canceller._process(frame) if canceller else frame


async def converse(framework, room, turns, cancels=True, **options):
    if framework == "pipecat":
        canceller = pipecat.EchoCanceller(**options) if cancels else None
        return await pipecat_agent.converse(room, turns, canceller)
    canceller = await livekit.EchoCanceller.create(**options) if cancels else None
    return await livekit_agent.converse(room, turns, canceller, directly)


class Aec3:
    """WebRTC's canceller in a `Stream`'s place, behind the same queue."""

    latency = 0

    def __init__(self, rate):
        self.processor, self.rate = rtc.AudioProcessingModule(echo_cancellation=True), rate
        self.queue, self.spare = Playback(rate, 1), np.zeros(0, np.float32)
        self.play, self.interrupt, self.out = (
            self.queue.add,
            self.queue.clear,
            np.zeros(rate // 100),
        )

    @property
    def status(self):
        return types.SimpleNamespace(delay_ms=0, queued_seconds=self.queue.queued / self.rate)

    def pause(self):
        self.queue.paused = True

    def resume(self):
        self.queue.paused = False

    def _skip(self, seconds):
        self.queue.seek(round(seconds * self.rate))

    def capture(self, mic):
        size, self.spare = self.rate // 100, np.r_[self.spare, mic]
        while len(self.spare) >= size:
            piece, self.spare = np.split(self.spare, [size])
            played, heard = (
                rtc.AudioFrame(bytearray(pcm(x)), self.rate, 1, size)
                for x in (self.queue.take(size), piece)
            )
            self.processor.process_reverse_stream(played)
            self.processor.process_stream(heard)
            self.out = np.r_[self.out, np.array(heard.data) / 32768]
        out, self.out = np.split(self.out, [len(mic)])
        return out


class RoomWithTelevision(Room):
    """Other voices come from across the room all the time, 10 dB under the user."""

    def __init__(self, seed, **room):
        super().__init__(seed=seed, **room)
        rng = np.random.default_rng((1, seed))
        sentences = rng.permutation(sorted((Path(__file__).parents[1] / "speech").glob("*.opus")))
        sound = np.concatenate([voice(path, 0, 9) for path in sentences])[: len(self._air)]
        tail = rng.standard_normal(9000) * np.exp(-np.arange(9000) / 1400)
        sound = fftconvolve(sound, np.r_[0.7 * np.linalg.norm(tail), tail])[: len(sound)]
        self._air += 0.016 * sound / sound.std()


def calls(speech=None, count=5):
    """Each has a room's arguments, and four turns in which the user breaks in."""
    files = sorted(Path(speech).rglob("*.flac")) if speech else []
    for number in range(count):
        rng, turns = np.random.default_rng(number), []
        for _ in range(4):
            far, near = (
                rng.choice(files, 2, False)
                if files
                else (VOICES / "far.opus", VOICES / "near.opus")
            )
            reply, user = voice(far, rng.uniform(0, 3), 4.5), voice(near, rng.uniform(0, 3), 2)
            turns.append(Turn(reply, user, rng.uniform(1, 2)))
        yield {"delay": rng.uniform(0.08, 0.6), "seed": number}, turns


def scores(framework, cancels, speech=None, count=5, kind=Room, **options):
    """Of all replies: how many a silent user's agent cut off, and for each real interruption, the
    seconds by which it was noticed later than with no echo, or NaN."""
    cut, later = 0, []
    for room, turns in calls(speech, count):
        alone = [Turn(turn.reply) for turn in turns]
        stops = quickly(converse(framework, kind(**room), alone, cancels, **options))
        cut += sum(stop is not None for stop in stops)
        stops = quickly(converse(framework, kind(**room), turns, cancels, **options))
        if (framework, speech, room["seed"]) not in _WITHOUT_ECHO:
            silent = converse(framework, Room(**room, loudness=0), turns, False)
            _WITHOUT_ECHO[framework, speech, room["seed"]] = quickly(silent)
        best = _WITHOUT_ECHO[framework, speech, room["seed"]]
        for turn, stop, soonest in zip(turns, stops, best, strict=True):
            later.append(stop - soonest if stop and stop > turn.user_starts else np.nan)
    return cut, np.array(later)


def main(speech=None):
    print("| Framework | Canceller | Cut itself off | Noticed the user | Mean (ms) | Most (ms) |")
    print("| --- | --- | --: | --: | --: | --: |")
    for framework in FRAMEWORKS:
        with mock.patch.object(call, "Stream", Aec3):
            rows = {
                "None": scores(framework, False, speech),
                "AEC3": scores(framework, True, speech),
            }
        rows["`default`"] = scores(framework, True, speech)
        rows["`default`, denoised"] = scores(framework, True, speech, denoise=True)
        rows["`realtime`"] = scores(framework, True, speech, model="realtime")
        for option in ("denoise", "isolate"):
            watching = scores(framework, True, speech, kind=RoomWithTelevision, **{option: True})
            rows[f"`default`, {option}d, with a television"] = watching
        for name, (cut, later) in rows.items():
            noticed = 1000 * later[~np.isnan(later)]
            times = [f"{f(noticed):.0f}" if len(noticed) else "–" for f in (np.mean, np.max)]
            counts = (f"{n} of {len(later)}" for n in (cut, len(noticed)))
            print("|", " | ".join([framework, name, *counts, *times]), "|", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
