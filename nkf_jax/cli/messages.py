"""What the command tells its user. A reader who has gone away stops none of the work."""

import contextlib
import io
import os
import sys
from typing import TextIO

from tqdm import tqdm


def discard(stream: TextIO) -> None:
    """Python would otherwise complain of the closed pipe again, when it flushes at exit."""
    with contextlib.suppress(OSError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


class Messages(io.TextIOBase):
    def write(self, text: str) -> int:
        try:
            if sys.stderr:
                sys.stderr.write(text)
                sys.stderr.flush()
        except OSError:
            discard(sys.stderr)
        return len(text)


def say(line: str) -> None:
    Messages().write(line.replace("\n", "\\n") + "\n")


def progress_bar(seconds: float) -> tqdm:
    """Only work that takes a while shows one. A log file keeps every redraw."""
    pause = 0.2 if sys.stderr and sys.stderr.isatty() else 10
    return tqdm(
        None, "cleaning", round(seconds), False, Messages(), mininterval=pause, unit="s", delay=2
    )
