"""A folder for compiled code, which only this user or root can write to."""

import contextlib
import functools
import hashlib
import os
import platform
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import platformdirs

from nkf_jax.errors import InputError, first_line
from nkf_jax.files.storage import atomic_path

_DIGEST = 32
_MOST_ENTRIES = 200


def _chosen_folder() -> tuple[Path | None, str | None]:
    """The folder, or else why it is refused."""
    try:
        folder = platformdirs.user_cache_path("nkf-jax", appauthor=False)
        # Root builds an image's cache for the user who will run it.
        is_root = sys.platform != "win32" and os.getuid() == 0
        folder.mkdir(mode=0o755 if is_root else 0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError) as error:
        return None, f"there is no cache folder ({first_line(error)})"
    # The cache holds machine code, so nobody else may be able to write there.
    if sys.platform != "win32" and status.st_uid not in (0, os.getuid()):
        return None, f"the cache {folder} is not used, as another user owns it"
    if sys.platform != "win32" and status.st_mode & 0o022:
        return None, f"the cache {folder} is not used, as others can write to it"
    if not os.access(folder, os.R_OK | os.X_OK):
        return None, f"the cache {folder} cannot be read by this user"
    return folder, None


def cache_folder() -> Path | None:
    return _chosen_folder()[0]


@functools.cache
def _machine() -> str:
    """Home folders are shared between machines, and code is built for one kind of processor."""
    with contextlib.suppress(OSError):
        if found := re.search(r"(?im)^(flags|features).*", Path("/proc/cpuinfo").read_text()):
            return f"{sys.platform} {platform.machine()} {found[0]}"
    return f"{sys.platform} {platform.machine()} {platform.node()}"


@functools.cache
def package_digest() -> str:
    """Changes with this package's code, or the weights that lend their parts to others."""
    patterns = "*.py", "*.c", "*.h", "default.npz", "realtime.npz"
    paths = sorted(x for pattern in patterns for x in Path(__file__).parents[1].rglob(pattern))
    return hashlib.sha256(b"".join(map(Path.read_bytes, paths))).hexdigest()


def entry_path(key: object, is_portable: bool = False) -> Path | None:
    """Its name says first what it is, and then for which processor."""
    machine = f"{sys.platform} {platform.machine()}" if is_portable else _machine()
    name = "".join(hashlib.sha256(repr(x).encode()).hexdigest()[:_DIGEST] for x in (key, machine))
    return (folder := cache_folder()) and folder / name


def why_unused(path: Path | None) -> str | None:
    """Why the cache has nothing at `path`, unless that was simply never built."""
    if path is None:
        return _chosen_folder()[1]
    if path.exists() and not os.access(path, os.R_OK):
        return f"the cached code in {path.parent} cannot be read by this user"
    if not path.exists() and any(path.parent.glob(f"{path.name[:_DIGEST]}*")):
        return (
            f"the cached code in {path.parent} is for another processor "
            '(NKF_CFLAGS="-O2 -mavx2 -mfma" suits most)'
        )
    return None


@contextlib.contextmanager
def building(path: Path | None) -> Iterator[None]:
    """Whoever else wants a missing entry waits for it, in any thread or process."""
    if path is None or path.exists() or not os.access(path.parent, os.W_OK):
        yield
        return
    # It imports asyncio, which a warm start does without.
    import filelock

    with filelock.FileLock(path.with_name(f".{path.name}.lock")):
        yield


def _seal(path: Path, data: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + data).digest()


def read_entry(path: Path | None) -> bytes | None:
    """None if it is missing or damaged."""
    with contextlib.suppress(OSError):
        if path and path.is_file():
            stored = path.read_bytes()
            if stored[-_DIGEST:] == _seal(path, stored[:-_DIGEST]):
                return stored[:-_DIGEST]
    return None


def write_entry(path: Path | None, data: bytes) -> None:
    if path is None:
        return
    with contextlib.suppress(InputError, OSError):
        with atomic_path(path, follow_links=False) as scratch:
            scratch.write_bytes(data + _seal(path, data))
        entries = [entry for entry in path.parent.iterdir() if len(entry.name) == len(path.name)]
        for old in sorted(entries, key=lambda entry: entry.stat().st_mtime)[:-_MOST_ENTRIES]:
            old.unlink()
            old.with_name(f".{old.name}.lock").unlink(missing_ok=True)
