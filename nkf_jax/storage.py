"""Writes that either complete or leave the destination as it was."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

from nkf_jax.errors import InputError, first_line


@contextlib.contextmanager
def atomic_path(destination: Path) -> Iterator[Path]:
    """Yields a scratch file that replaces `destination` once the block succeeds."""
    target = Path(os.path.realpath(destination))
    if target.exists() and not target.is_file():
        raise InputError(f"{destination}: cannot write: not a regular file")
    scratch = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        scratch.touch()
        yield scratch
        os.replace(scratch, target)
    except OSError as error:
        raise InputError(f"{destination}: cannot write: {first_line(error)}") from error
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def same_file(a: Path, b: Path) -> bool:
    with contextlib.suppress(OSError, ValueError):
        return os.path.samestat(*(os.fstat(0) if str(p) == "-" else p.stat() for p in (a, b)))
    return False


def write_text(destination: Path, text: str) -> None:
    with atomic_path(destination) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


def make_folder(folder: Path) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot create the folder: {first_line(error)}") from error
    return folder
