"""Test sets: the paper's synthetic protocol, and folders of recordings."""

import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ml_collections import ConfigDict

from nkf_jax.data.sources import Source
from nkf_jax.data.corpus import speech_source
from nkf_jax.files.pairs import Group, find_groups
from nkf_jax.data.rooms import room_source
from nkf_jax.data.scenes import linear_scene
from nkf_jax.dsp.signals import Signal
from nkf_jax.dsp.signals import fit_length
from nkf_jax.files.audio import read_mono
from nkf_jax.files.audio_out import write_mono
from nkf_jax.errors import InputError
from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.files.storage import make_folder

SUBSETS = {"FST": (0, 0), "FST-EPC": (0, 1), "DT": (1, 0), "DT-EPC": (1, 1)}
"""Whether there is double talk, and whether the echo path changes."""

CHANGE_POSITION = (3.5 / 8, 4.5 / 8)

TALK_TYPES = {
    "double talk": "doubletalk",
    "far end": "farend.singletalk",
    "near end": "nearend.singletalk",
}


class Clip(NamedTuple):
    ref: Signal
    mic: Signal
    near: Signal | None = None
    change: int | None = None
    """The sample at which the echo path changes."""


class Case(NamedTuple):
    """A scene that has not been loaded yet."""

    name: str
    source: str
    """The name of the subset or folder that it comes from."""
    load: Callable[[], Clip]
    identity: Any
    """Changes whenever the audio may have."""
    movement: bool = False


class TestSet(NamedTuple):
    name: str
    cases: list[Case]
    aligned: bool
    metrics: tuple[str, ...]
    talk: str = ""


def file_identity(path: Path) -> tuple[str, int, int]:
    status = path.stat()
    return str(path.resolve()), status.st_size, status.st_mtime_ns


def protocol_clip(
    config: ConfigDict, far: Source, near: Source, room: Source, subset: str, number: int
) -> Clip:
    double_talk, path_change = SUBSETS[subset]
    recipe = ConfigDict(
        {
            "room_samples": config.room_samples,
            "unit_norm_rooms": False,
            "level_db": (0.0, 0.0),
            "echo_db": (0.0, 0.0),
            "ser_db": (-10.0, 10.0),
            "double_talk": double_talk,
            "near_share": (1.0, 1.0),
            "path_change": path_change,
            "change_position": CHANGE_POSITION,
        }
    )
    rng = np.random.default_rng((config.seed, double_talk, path_change, number))
    scene, change = linear_scene(rng, round(config.seconds * SCENE_RATE), far, near, [room], recipe)
    return Clip(np.asarray(scene.ref), np.asarray(scene.mic), np.asarray(scene.near), change)


def synthetic_sets(config: ConfigDict) -> list[TestSet]:
    if config.scenes <= 0:
        return []
    if config.seconds < 1 or config.room_samples < 16 or config.seed < 0:
        raise InputError("synthetic: needs seconds >= 1, room_samples >= 16 and seed >= 0")
    sources = speech_source(config.far), speech_source(config.near), room_source(config.rooms)
    # Scene n is the same however many there are.
    identity = {k: v for k, v in config.items() if k not in ("scenes", "subsets")}
    sets = []
    for subset in config.subsets:
        if subset not in SUBSETS:
            raise InputError(f"synthetic.subsets: {subset!r} is not one of {', '.join(SUBSETS)}")
        load = functools.partial(protocol_clip, config, *sources, subset)
        cases = [
            Case(f"{n:04d}", subset, functools.partial(load, n), identity)
            for n in range(config.scenes)
        ]
        double_talk, path_change = SUBSETS[subset]
        metrics = ("erle", *("pesq", "stoi", "sdr") * double_talk, *("recovery",) * path_change)
        sets.append(TestSet(subset, cases, True, metrics))
    return sets


def _load_group(group: Group) -> Clip:
    mic = read_mono(group.one("mic"), SCENE_RATE)

    def read(role: str) -> Signal:
        return fit_length(read_mono(group.one(role), SCENE_RATE), len(mic))

    near = None
    if "echo" in group.files:
        # The synthetic fold stores its near-end speech before scaling, but its echo as mixed.
        near = mic - read("echo")
    elif "near" in group.files:
        near = read("near")
    return Clip(read("ref"), mic, near)


def _talk_type(group: Group) -> str:
    if group.files.keys() & {"near", "echo"}:
        return ""
    for talk, pattern in TALK_TYPES.items():
        if re.search(pattern, group.name.replace("double-talk", "doubletalk"), re.IGNORECASE):
            return talk
    raise InputError(
        f"{group.one('mic')}: has no _near file, and its name gives no talk type "
        "(doubletalk, farend_singletalk or nearend_singletalk)"
    )


def folder_sets(name: str, folder: Path, aligned: bool) -> list[TestSet]:
    """One set for scenes whose near end is known, and one for each talk type of the rest."""
    by_talk: dict[str, list[Case]] = {}
    for group in find_groups(folder):
        identity = [file_identity(group.one(role)) for role in sorted({"ref", "mic", *group.files})]
        moves = bool(re.search("with.movement", group.name, re.IGNORECASE))
        case = Case(group.name, name, functools.partial(_load_group, group), identity, moves)
        by_talk.setdefault(_talk_type(group), []).append(case)
    return [
        TestSet(f"{name} {talk}", cases, aligned, ("aecmos_echo", "aecmos_other"), talk)
        if talk
        else TestSet(name, cases, aligned, ("erle", "pesq", "stoi", "sdr"))
        for talk, cases in sorted(by_talk.items())
    ]


def write_scenes(test_set: TestSet, folder: Path) -> None:
    """As float WAV, since a mixture can pass full scale."""
    make_folder(folder)
    for case in test_set.cases:
        clip = case.load()
        for role, signal in (("ref", clip.ref), ("mic", clip.mic), ("near", clip.near)):
            if signal is not None:
                write_mono(folder / f"{case.name}_{role}.wav", signal, SCENE_RATE, "FLOAT")
