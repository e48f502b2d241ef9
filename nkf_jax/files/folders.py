"""Knows audio files by their names, and finds them in a folder and all below it."""

import collections
from pathlib import Path

from nkf_jax.errors import InputError, first_line

_FORMATS = {
    "wav": "wav rf64", "w64": "w64", "aiff": "aiff aif", "au": "au", "caf": "caf", "flac": "flac",
    "mp3": "mp3", "opus": "opus", "ogg": "ogg oga", "adts": "aac", "ac3": "ac3", "mp2": "mp2",
    "wv": "wv", "amr": "amr", "asf": "wma wmv", "mp4": "mp4 m4v m4a m4b", "mov": "mov",
    "3gp": "3gp", "matroska": "mkv mka", "webm": "webm weba", "avi": "avi", "flv": "flv",
    "mpegts": "ts mts m2ts", "mpeg": "mpg",
}  # fmt: skip
MUXERS = {f".{suffix}": name for name, suffixes in _FORMATS.items() for suffix in suffixes.split()}


def find_files(folder: Path) -> list[Path]:
    """Links are followed, but each folder is listed once, and by its own name if it has one.

    Hidden files are left out: macOS leaves `._x.wav` beside `x.wav`.
    """
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder")
    files, seen, waiting = [], set(), collections.deque([folder])
    while waiting:
        parent = waiting.popleft()
        if parent.resolve() in seen:
            continue
        seen.add(parent.resolve())
        try:
            paths = sorted(parent.iterdir())
        except OSError as error:
            raise InputError(f"{parent}: cannot list the folder: {first_line(error)}") from error
        for path in paths:
            if path.is_dir():
                (waiting.append if path.is_symlink() else waiting.appendleft)(path)
            elif not path.name.startswith("."):
                files.append(path)
    return sorted(files)


def is_audio(path: Path) -> bool:
    return path.suffix.lower() in (*MUXERS, ".sph", ".nist")


def find_audio(folder: Path) -> list[Path]:
    if files := [path for path in find_files(folder) if is_audio(path)]:
        return files
    raise InputError(f"{folder}: holds no audio files")
