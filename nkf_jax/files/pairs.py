"""Finds reference and microphone files that belong together."""

import re
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from nkf_jax.errors import InputError
from nkf_jax.files.folders import find_files, is_audio

_SUFFIXED = re.compile(
    r"(?P<name>.*)[_-](?P<role>mic|mic_c|lpb|ref|near)", re.IGNORECASE | re.DOTALL
)
_SYNTHETIC = re.compile(
    r"(?P<role>nearend_mic|farend_speech|nearend_speech|echo)_(?P<name>fileid_\d+)"
)
_LIKE_A_HALF = re.compile(
    r"(?<![a-z])(mic|microphone|ref|reference|lpb|loopback)(?![a-z])(?!.*_out$)", re.IGNORECASE
)
_ROLES = {
    "lpb": "ref",
    "mic_c": "mic",
    "farend_speech": "ref",
    "nearend_mic": "mic",
    "nearend_speech": "near",
}


class Group(NamedTuple):
    """The files of one recording."""

    name: str
    """Relative to the folder, without role or extension."""
    files: dict[str, list[Path]]

    def one(self, role: str) -> Path:
        paths = self.files.get(role, [])
        if len(paths) > 1:
            raise InputError(f"{paths[0]} and {paths[1].name} are both the {role} of one pair")
        if not paths:
            other = next(iter(self.files.values()))[0]
            missing = "_ref or _lpb" if role == "ref" else f"_{role}"
            raise InputError(f"{other}: has no {missing} file beside it")
        return paths[0]


def whole_groups(
    folder: Path, groups: list[Group], needs_ref: Callable[[Group], bool] = lambda group: True
) -> list[Group]:
    """Leaves out those that lack a file, and lists them once."""
    whole, halves = list[Group](), list[Group]()
    for group in groups:
        is_whole = "mic" in group.files and ("ref" in group.files or not needs_ref(group))
        (whole if is_whole else halves).append(group)
        for role in group.files:
            group.one(role)
    if halves and not whole:
        halves[0].one("ref" if "mic" in halves[0].files else "mic")
    if halves:
        names = ", ".join(repr(group.name) for group in halves)
        print(f"{folder}: leaving out {len(halves)} incomplete pair(s): {names}", file=sys.stderr)
    return whole


def are_pairs(paths: Iterable[Path]) -> bool:
    """Whether the files' names include both a reference's and a microphone's."""
    matches = (_SYNTHETIC.fullmatch(path.stem) or _SUFFIXED.fullmatch(path.stem) for path in paths)
    return {"ref", "mic"} <= {_role(match) for match in matches if match}


def _role(match: re.Match[str]) -> str:
    return _ROLES.get(match["role"].lower(), match["role"].lower())


def find_groups(folder: Path, unused: Callable[[Path, str], None] = lambda *_: None) -> list[Group]:
    """Groups `ID_mic` with `ID_ref` or `ID_lpb`, and `ID_near` where there is one.

    The AEC Challenge's synthetic fold, which has a folder for each role, is understood too.
    `unused` is told of every other file that looks like half of a pair, and why it is none.
    """
    groups: dict[str, dict[str, list[Path]]] = {}
    for path in find_files(folder):
        if not is_audio(path):
            if _LIKE_A_HALF.search(path.stem):
                unused(path, "it has no audio file's extension")
            continue
        if match := _SYNTHETIC.fullmatch(path.stem):
            parent = path.relative_to(folder).parent.parent
        elif match := _SUFFIXED.fullmatch(path.stem):
            parent = path.relative_to(folder).parent
        else:
            if _LIKE_A_HALF.search(path.stem):
                unused(path, "its name does not end in _mic, _ref or _lpb")
            continue
        name = (parent / (match["name"] or "_")).as_posix()
        groups.setdefault(name, {}).setdefault(_role(match), []).append(path)
    if not groups:
        raise InputError(f"{folder}: holds no audio files named ID_mic with ID_ref or ID_lpb")
    return [Group(name, files) for name, files in sorted(groups.items())]
