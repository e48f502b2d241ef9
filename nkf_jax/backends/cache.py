"""A folder for compiled code, which only its owner can write to. Without one, nothing is kept."""

import contextlib
import functools
import hashlib
import os
import platform
import re
import sys
from pathlib import Path

from nkf_jax.errors import InputError
from nkf_jax.files.storage import atomic_path

_DIGEST = 32
_MOST_ENTRIES = 200


def cache_folder() -> Path | None:
    with contextlib.suppress(OSError, RuntimeError):
        chosen = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        folder = Path(chosen or Path.home() / ".cache", "nkf-jax")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
        # The cache holds machine code, so nobody else may be able to write there.
        if sys.platform == "win32" or (status.st_uid == os.getuid() and not status.st_mode & 0o022):
            return folder
    return None


@functools.cache
def _machine() -> str:
    """Home folders are shared between machines, and code is built for one kind of processor."""
    with contextlib.suppress(OSError):
        if found := re.search(r"(?im)^(flags|features).*", Path("/proc/cpuinfo").read_text()):
            return f"{sys.platform} {platform.machine()} {found[0]}"
    return f"{sys.platform} {platform.machine()} {platform.node()}"


def package_digest() -> str:
    """Changes with this package's code or denoisers, and with modules added to its path."""
    root, digest = Path(__file__).parents[1], hashlib.sha256()
    packages = (sys.modules.get(f"nkf_jax.{name}") for name in ("filters", "networks"))
    added = [Path(folder) for package in packages for folder in getattr(package, "__path__", ())]
    for folder in [root, *(folder for folder in added if not folder.is_relative_to(root))]:
        for path in sorted(folder.rglob("*")):
            if path.suffix in (".py", ".c", ".h") or path.match("denoiser*.npz"):
                digest.update(path.read_bytes())
    return digest.hexdigest()


def entry_path(*key: object) -> Path | None:
    folder = cache_folder()
    return folder and folder / hashlib.sha256(repr((key, _machine())).encode()).hexdigest()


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
