"""Decoded sound in a temporary file, so that any part can be read again and memory stays small."""

from collections.abc import Iterable
from typing import IO

import numpy as np

from nkf_jax.files.samples import Block


class Spool:
    def __init__(self, file: IO[bytes], blocks: Iterable[Block], channels: int) -> None:
        self._file, self.length, self.peaks = file, 0, np.zeros(channels, np.float32)
        for block in blocks:
            file.write(np.float32(block).tobytes())
            self.length += len(block)
            self.peaks = np.maximum(self.peaks, [abs(x).max(initial=0) for x in block.T])

    def read(self, start: int, stop: int) -> Block:
        width = 4 * len(self.peaks)
        self._file.seek(start * width)
        data = self._file.read((stop - start) * width)
        return np.frombuffer(data, np.float32).reshape(-1, len(self.peaks))
