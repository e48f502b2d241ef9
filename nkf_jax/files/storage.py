"""Writes that either complete or leave the destination as it was."""

import contextlib
import io
import os
import stat
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

from nkf_jax.errors import InputError, first_line
from nkf_jax.files.places import Place, is_url


def _copy_access(old: Path, new: Path) -> None:
    status = old.stat()
    if sys.platform != "win32":
        for owner in (status.st_uid, -1):
            with contextlib.suppress(OSError):
                os.chown(new, owner, status.st_gid)
    new.chmod(stat.S_IMODE(status.st_mode))


@contextlib.contextmanager
def atomic_path(destination: Place, follow_links: bool = True) -> Iterator[Path]:
    """Yields a scratch file that replaces `destination` once the block succeeds."""
    if not isinstance(destination, Path):
        # An upload appears only once it is whole.
        with tempfile.TemporaryDirectory() as folder:
            yield (scratch := Path(folder, "upload"))
            destination.write_bytes(scratch.read_bytes())
        return
    target = Path(os.path.realpath(destination)) if follow_links else destination
    if target.exists() and not target.is_file():
        raise InputError(f"{destination}: cannot write: not a regular file")
    scratch = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        scratch.touch()
        if target.exists() and not target.is_symlink():
            # Before it holds anything, so that a private file is never readable by others.
            scratch.chmod(stat.S_IMODE(target.stat().st_mode) | stat.S_IWUSR | stat.S_IRUSR)
        yield scratch
        with scratch.open("r+b") as file:
            os.fsync(file.fileno())
        if target.exists() and not target.is_symlink():
            _copy_access(target, scratch)
        os.replace(scratch, target)
    except OSError as error:
        raise InputError(f"{destination}: cannot write: {first_line(error)}") from error
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


class _Watched(io.FileIO):
    """Keeps a failure to itself, since a C library that called back would lose the exception."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        left = memoryview(data).cast("B")
        try:
            while left and not self.failure:
                left = left[super().write(left) or 0 :]
        except OSError as error:
            self.failure = error
        return len(data)

    def check(self) -> None:
        if self.failure:
            raise self.failure


@contextlib.contextmanager
def atomic_file(destination: Place) -> Iterator[tuple[IO[bytes], Callable[[], None]]]:
    """As `atomic_path`, for a library that writes. The function raises what a write has met."""
    with atomic_path(destination) as scratch, _Watched(scratch, "r+") as file:
        try:
            yield file, file.check
        finally:
            file.check()


def same_file(a: Path, b: Path) -> bool:
    with contextlib.suppress(OSError, ValueError):
        first, second = (os.fstat(0) if str(p) == "-" else p.stat() for p in (a, b))
        # Some Windows drives give every file the number 0.
        return os.path.samestat(first, second) if first.st_ino else a.resolve() == b.resolve()
    return False


def holds_something(path: Path) -> bool:
    return os.path.isfile(path) and path.stat().st_size > 0


def write_text(destination: Place, text: str) -> None:
    write_bytes(destination, text.encode(errors="backslashreplace"))


def write_bytes(destination: Place, data: bytes) -> None:
    with atomic_path(destination) as scratch:
        scratch.write_bytes(data)


def write_files(folder: Place, files: Mapping[str, bytes]) -> None:
    """None is replaced until all are written."""
    make_folder(folder)
    with contextlib.ExitStack() as stack:
        for name, data in files.items():
            stack.enter_context(atomic_path(folder / name)).write_bytes(data)


def make_folder(folder: Place) -> Place:
    if isinstance(folder, Path) and is_url(folder):
        raise InputError(f"{folder}: only a training or an evaluation can write to a URL")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot create the folder: {first_line(error)}") from error
    return folder
