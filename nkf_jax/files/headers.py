"""Holds the length in an audio file's header against the file.

libsndfile reads a cut-off file without complaint, and takes a placeholder length literally.
"""

import io
import re
import struct
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

from nkf_jax.errors import InputError

_MOST_CHUNKS = 10000
_LEAST_UNCLAIMED = 4096
_UNKNOWN = 2**32 - 1


class Spliced(io.RawIOBase):
    """Reads as `head`, followed by `file` from `start` to `end`. It has a position of its own."""

    def __init__(
        self, file: Any, head: bytes = b"", start: int = 0, end: int | None = None
    ) -> None:
        self._file, self._head, self._shift, self._position = file, head, start - len(head), 0
        self._end = file.seek(0, io.SEEK_END) if end is None else end

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        end = self._end - self._shift
        self._position = min(max((0, self._position, end)[whence] + offset, 0), 2**62)
        return self._position

    def readinto(self, buffer: Any) -> int:
        data = self._head[self._position : self._position + len(buffer)]
        if (at := max(self._position, len(self._head)) + self._shift) < self._end:
            self._file.seek(at)
            data += self._file.read(min(len(buffer) - len(data), self._end - at))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


class _Chunking(NamedTuple):
    first: int
    header: str
    """A chunk's name and size, for `struct`."""
    alignment: int
    counts_header: bool = False


_CHUNKINGS = {
    b"RIFF": _Chunking(12, "<4sI", 2),
    b"RF64": _Chunking(12, "<4sI", 2),
    b"RIFX": _Chunking(12, ">4sI", 2),
    b"FORM": _Chunking(12, ">4sI", 2),
    b"riff": _Chunking(40, "<4s12xQ", 8, counts_header=True),
    b"caff": _Chunking(8, ">4sQ", 1),
}


def _chunks(file: IO[bytes], size: int, kind: _Chunking) -> Iterator[tuple[bytes, int, int]]:
    """Each chunk's name, the start of its content, and the length that it claims."""
    at, width = kind.first, struct.calcsize(kind.header)
    for _ in range(_MOST_CHUNKS):
        if at + width > size:
            return
        file.seek(at)
        name, length = struct.unpack(kind.header, file.read(width))
        length = max(length - width * kind.counts_header, 0)
        yield name, at + width, length
        at += width + length + -length % kind.alignment


def _audio_span(file: IO[bytes], size: int, head: bytes) -> tuple[int, int] | None:
    """Where the samples start, and how many bytes of them the header claims."""
    if kind := _CHUNKINGS.get(head[:4]):
        long_length = None
        for name, start, length in _chunks(file, size, kind):
            if name == b"ds64":
                long_length = int.from_bytes(file.read(16)[8:], "little")
            elif name in (b"data", b"SSND"):
                return (
                    start,
                    long_length if long_length is not None and length == _UNKNOWN else length,
                )
    elif head[:4] in (b".snd", b"dns.") and len(head) >= 12:
        return struct.unpack(">II" if head[:4] == b".snd" else "<II", head[4:12])
    elif header := re.match(rb"NIST_1A\s+(\d{1,9})", head):
        fields = dict(re.findall(rb"(\w+) -(?:i|s\d+) (\d{1,18})\b", head))
        if b"sample_count" in fields and b"shorten" not in head:
            frame = int(fields.get(b"channel_count", 1)) * int(fields.get(b"sample_n_bytes", 1))
            return int(header[1]), int(fields[b"sample_count"]) * frame
    return None


def _is_placeholder(length: int) -> bool:
    """Programs that write to a pipe cannot know the length. They put 0, or the most they dare."""
    return (
        length == 0
        or length >= 2**62
        or any(-(1 << 25) < length - most <= 4096 for most in (2**31, 2**32))
    )


def _as_rf64(file: IO[bytes], start: int, available: int) -> bytes:
    file.seek(12)
    chunks = file.read(start - 20)
    sizes = struct.pack("<4sIQQQI", b"ds64", 28, start + available + 28, available, 0, 0)
    return b"RF64\xff\xff\xff\xffWAVE" + sizes + chunks + b"data\xff\xff\xff\xff"


def _is_metadata(file: IO[bytes], at: int, size: int, magic: bytes) -> bool:
    """Whether what follows the samples is a tag, a chunk, or too little to matter."""
    if size - at < _LEAST_UNCLAIMED or magic not in (b"RIFF", b"RIFX"):
        return True
    kind = _CHUNKINGS[magic]
    name, start, length = next(_chunks(file, size, kind._replace(first=at + at % 2)))
    return name[:3] == b"ID3" or (bool(re.fullmatch(rb"[\w ]{4}", name)) and start + length <= size)


def with_true_length(
    name: str, file: IO[bytes], size: int
) -> tuple[Spliced | None, tuple[str, ...]]:
    """The file with its header put right, or None if nothing is wrong with it, and any warning."""
    file.seek(0)
    head = file.read(1024)
    if (span := _audio_span(file, size, head)) is None:
        return None, ()
    (start, claimed), magic = span, head[:4]
    available = max(size - start, 0)
    if _is_placeholder(claimed) or available - claimed >= 2**32:
        # A little more than was claimed is the metadata after a true length.
        is_true = available <= claimed + (1 << 16) * bool(claimed)
        return None if is_true else _repaired(name, file, magic, start, available), ()
    if available < claimed:
        raise InputError(f"{name}: truncated: {available} of {claimed} bytes of audio")
    if _is_metadata(file, start + claimed, size, magic):
        return None, ()
    warning = f"{name}: its header claims {claimed} bytes of audio, and all {available} were read"
    return _repaired(name, file, magic, start, available), (warning,)


def _repaired(
    name: str, file: IO[bytes], magic: bytes, start: int, available: int
) -> Spliced | None:
    if start > 1 << 24:
        return None
    if magic == b"RIFF" and available >= 2**31:
        return Spliced(file, _as_rf64(file, start, available), start)
    if magic in (b"RIFF", b"RIFX", b"FORM") and available < _UNKNOWN:
        file.seek(0)
        length = available.to_bytes(4, "little" if magic == b"RIFF" else "big")
        return Spliced(file, file.read(start - 4) + length, start)
    if magic in (b"RIFX", b"FORM"):
        raise InputError(f"{name}: holds over 4 GB, which its format cannot: use WAV or FLAC")
    return None
