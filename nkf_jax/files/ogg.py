"""Finds the files of which a joined Ogg file was made. libsndfile reads only the first."""

from typing import IO

_HEADER, _BEGINS_STREAM = 27, 2


def links(file: IO[bytes], size: int) -> list[tuple[int, int]]:
    """Each starts with a page that begins a stream, after pages that do not."""
    starts, at, was_beginning = [0], 0, True
    while file.seek(at) < size and len(header := file.read(_HEADER)) == _HEADER:
        if header[:4] != b"OggS":
            # The link before was cut off inside a page.
            back = file.seek(max(at - 65536, starts[-1] + 1))
            if (found := file.read(131072).find(b"OggS\0\2")) < 0:
                break
            at, was_beginning = back + found, False
            continue
        begins = bool(header[5] & _BEGINS_STREAM)
        starts += [at] * (begins and not was_beginning)
        at, was_beginning = at + _HEADER + header[26] + sum(file.read(header[26])), begins
    return list(zip(starts, [*starts[1:], size], strict=True))
