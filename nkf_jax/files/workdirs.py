"""Keeps a workdir tied to the config that made it, and to one process at a time."""

import contextlib
import json
import time
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import filelock
from flax import traverse_util
from ml_collections import ConfigDict

from nkf_jax.errors import InputError, first_line
from nkf_jax.files.places import Place
from nkf_jax.files.storage import make_folder, write_text

CONFIG_NAME = "config.json"
_UPLOAD_SECONDS = 20


class BusyError(InputError):
    """Another process holds the workdir."""


def plain(config: ConfigDict) -> dict[str, Any]:
    """The config as JSON gives it back."""
    return json.loads(json.dumps(config.to_dict()))


def read_json(path: Place) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"{path}: cannot read: {first_line(error)}") from error


def write_json(path: Place, value: Mapping[str, Any]) -> None:
    write_text(path, json.dumps(value, indent=2) + "\n")


def read_records(path: Place) -> list[dict[str, Any]]:
    """A JSON Lines log. What follows the last newline is empty, or a line cut short by a kill."""
    lines = path.read_bytes().split(b"\n")[:-1] if path.exists() else []
    try:
        return [dict(json.loads(line)) for line in lines if line.strip()]
    except (ValueError, TypeError) as error:
        raise InputError(f"{path}: not one JSON record a line: {first_line(error)}") from error


class Log:
    """JSON Lines that begin with `records`. A bucket cannot append, so it gets all now and then."""

    def __init__(self, path: Place, records: list[dict[str, Any]]) -> None:
        self._path, self._lines = path, [json.dumps(record) + "\n" for record in records]
        self._write()

    def append(self, record: dict[str, Any]) -> None:
        self._lines.append(json.dumps(record) + "\n")
        if isinstance(self._path, Path):
            with self._path.open("a", encoding="utf-8") as file:
                file.write(self._lines.pop())
        elif time.monotonic() > self._written + _UPLOAD_SECONDS:
            self._write()

    def flush(self) -> None:
        if not isinstance(self._path, Path):
            self._write()

    def _write(self) -> None:
        write_text(self._path, "".join(self._lines))
        self._written = time.monotonic()


def require_kind(workdir: Place, key: str) -> None:
    """Refuses a workdir whose config lacks `key`, since another command made it."""
    path = workdir / CONFIG_NAME
    if path.exists() and key not in read_json(path):
        raise InputError(f"{path} belongs to another kind of run: use another workdir")


def is_free(key: str, free: Collection[str]) -> bool:
    return any(f"{key}.".startswith(f"{name}.") for name in free)


def require_same(
    path: Place, stored: dict[str, Any], wanted: dict[str, Any], free: Collection[str] = ()
) -> list[str]:
    """Refuses settings that differ from those at `path`, but for `free` ones, which it returns."""
    old, new = (traverse_util.flatten_dict(x, sep=".") for x in (stored, wanted))
    keys = [key for key in sorted(old | new) if old.get(key) != new.get(key)]
    differences = [
        f"{key} is {old.get(key, 'absent')!r} there and {new.get(key, 'absent')!r} here"
        for key in keys
        if not is_free(key, free)
    ]
    if differences:
        more = f"; and {len(differences) - 4} more" if len(differences) > 4 else ""
        raise InputError(
            f"{path} holds a different config ({'; '.join(differences[:4])}{more}): "
            "use another workdir, or give this one as the config to go on as it began"
        )
    return keys


@contextlib.contextmanager
def exclusive(folder: Place) -> Iterator[None]:
    """Keeps a second process out of a workdir. The lock ends with its process, however it dies."""
    if not isinstance(folder, Path):
        # A bucket has no locks.
        yield
        return
    lock = filelock.FileLock(make_folder(folder) / ".lock")
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout as error:
        raise BusyError(f"{folder}: another process is working there") from error
    except OSError as error:
        raise InputError(f"{folder}: cannot write: {first_line(error)}") from error
    try:
        yield
    finally:
        lock.release()
