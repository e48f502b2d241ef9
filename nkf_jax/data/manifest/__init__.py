"""The corpora of the shipped recipes, as `corpora.toml` lists them, and what a root has of them."""

import hashlib
import tomllib
from pathlib import Path
from typing import NamedTuple

from nkf_jax.errors import InputError
from nkf_jax.files.folders import find_audio

FOLDER = Path(__file__).parent
_STAND_INS = {
    "speech": "the other speech, or else built-in signals, stands in",
    "measured_rooms": "simulated rooms stand in",
    "noise": "synthetic noise stands in",
    "music": "synthetic music stands in",
    "sounds": "synthetic clicks stand in",
}


class Origin(NamedTuple):
    credit: str
    licence: str
    version: str
    url: str
    """Of an archive or of one file."""
    files: str
    """A pattern for the end of a path. Its groups are the `name`, and perhaps the `speaker`."""
    listed: str = ""
    """A file with the stems of those to take."""
    least_range_db: float = 0.0
    """Of a file's loud moments over its pauses, which keeps out noisy speech."""
    most: int | None = None
    """For each speaker: the files whose names have the lowest SHA-256."""
    seconds: float = 60.0
    """The most that is kept of a file."""


class Entry(NamedTuple):
    folder: str
    use: str
    """`speech`, or the key of `data.device` that it stands for."""
    sources: tuple[Origin, ...]
    share: float = 0.0
    """Of all speech."""


def entries() -> list[Entry]:
    listed = tomllib.loads((FOLDER / "corpora.toml").read_text("utf-8"))["corpus"]
    return [Entry(**x | {"sources": tuple(Origin(**y) for y in x["sources"])}) for x in listed]


def present(root: str) -> list[Entry]:
    found = [entry for entry in entries() if root and Path(root, entry.folder).is_dir()]
    if root and not found:
        raise InputError(
            f"data.root: {root} holds none of the corpora: run nkf-jax download corpora -o {root}"
        )
    return found


def notices(root: str) -> list[str]:
    found = present(root)
    missing = [entry for entry in entries() if found and entry not in found]
    return [f"data.root has no {x.folder}: {_STAND_INS[x.use]}" for x in missing]


def digest(folder: Path) -> str:
    """Of the audio files' names and bytes."""
    total = hashlib.sha256()
    for path in find_audio(folder):
        total.update(path.relative_to(folder).as_posix().encode(errors="replace") + b"\0")
        total.update(hashlib.sha256(path.read_bytes()).digest())
    return total.hexdigest()
