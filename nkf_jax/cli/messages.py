"""What the command tells its user. A reader who has gone away stops none of the work."""

import contextlib
import io
import os
import sys
from typing import TextIO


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
