"""Finds files in a folder and all below it."""

import collections
from pathlib import Path

from nkf_jax.errors import InputError, first_line

SUFFIXES = (
    ".wav", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".aif", ".aiff", ".au", ".caf", ".w64",
    ".rf64", ".sph", ".nist", ".m4a", ".mp4", ".mov", ".m4v", ".3gp", ".webm", ".weba", ".mkv",
    ".mka", ".aac", ".avi", ".wma", ".amr", ".wmv", ".ts", ".mts", ".m2ts", ".flv", ".mpg", ".ac3",
    ".mp2", ".m4b", ".wv",
)  # fmt: skip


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
    return path.suffix.lower() in SUFFIXES


def find_audio(folder: Path) -> list[Path]:
    if files := [path for path in find_files(folder) if is_audio(path)]:
        return files
    raise InputError(f"{folder}: holds no audio files")
