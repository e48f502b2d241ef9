"""Plays a reply through the loudspeaker, and records what the microphone hears besides.

    pip install sounddevice
    python examples/live_agent.py reply.wav heard.wav [--seconds 10]

It is tested against a simulated device, and has not been tried on a real sound card.
"""

import argparse
import queue
from pathlib import Path
from typing import Any

import numpy as np
import sounddevice
import soundfile

import nkf_jax

RATE = 16000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("reply", type=Path)
    parser.add_argument("heard", type=Path)
    parser.add_argument("--seconds", type=float, default=10)
    args = parser.parse_args()
    if args.heard.exists():
        parser.error(f"{args.heard}: exists already")

    reply, reply_rate = soundfile.read(args.reply, dtype="float32", always_2d=True)
    reply = reply.mean(axis=1)
    stream = nkf_jax.Stream(RATE, model="realtime")
    cleaned: queue.Queue[Any] = queue.Queue()

    def on_microphone(pcm: Any, *_: Any) -> None:
        cleaned.put(stream.capture(pcm))

    with sounddevice.RawInputStream(RATE, channels=1, dtype="int16", callback=on_microphone):
        # The canceller is told first, since the reference must come before its echo.
        stream.play(reply, sample_rate=reply_rate)
        sounddevice.play(reply, reply_rate)
        pcm = bytearray()
        while len(pcm) < 2 * RATE * args.seconds:
            # An agent would pass this to its recogniser.
            pcm += cleaned.get(timeout=5)
        # And it would do this when the user interrupts.
        sounddevice.stop()
        stream.interrupt()
    soundfile.write(args.heard, np.frombuffer(pcm, "<i2")[stream.latency :], RATE)


if __name__ == "__main__":
    main()
