"""Test sets from folders of recordings."""

import csv
import functools
import re
import sys
import zlib
from pathlib import Path

import numpy as np
import scipy.signal

from nkf_jax.data.sources import SCENE_RATE, Source
from nkf_jax.dsp.signals import rms
from nkf_jax.errors import InputError, first_line
from nkf_jax.evaluation.testsets import Case, Clip, TestSet
from nkf_jax.files.audio import read_block, read_mono
from nkf_jax.files.pairs import Group, find_groups
from nkf_jax.files.samples import Signal, fit_length

TALK_TYPES = {
    "double talk": "double.?talk",
    "far end": "farend.singletalk",
    "near end": "nearend.singletalk",
}
_AECMOS = "aecmos_echo", "aecmos_other"
_TALKER = slice(4 * SCENE_RATE, 11 * SCENE_RATE)
_LONGEST_KNOWN = 30 * SCENE_RATE
"""What the recogniser hears at once."""


@functools.lru_cache(maxsize=4)
def _near_scales(path: Path, version: int) -> dict[str, float]:
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            return {row["fileid"]: float(row["nearend_scale"]) for row in csv.DictReader(file)}
    except (OSError, ValueError, KeyError, TypeError, csv.Error) as error:
        raise InputError(f"{path}: not the synthetic fold's table: {first_line(error)}") from error


def _synthetic_talker(group: Group, stored: Signal, near: Signal) -> Signal:
    """The fold stores its talker before scaling, and has the scale in meta.csv."""
    table = group.one("near").parents[1] / "meta.csv"
    scales = _near_scales(table, table.stat().st_mtime_ns) if table.exists() else {}
    fitted = float(stored @ near) / (float(stored @ stored) + 1e-20)
    return scales.get(group.name.rpartition("_")[2], fitted) * stored


def _load_group(group: Group) -> Clip:
    mic = read_mono(group.one("mic"), SCENE_RATE)

    def read(role: str) -> Signal:
        return fit_length(read_mono(group.one(role), SCENE_RATE), len(mic))

    played = (
        read_block(group.one("ref"), SCENE_RATE)
        if "ref" in group.files
        else np.zeros_like(mic)[:, None]
    )
    ref = fit_length(played if played.shape[1] == 2 else played.mean(axis=1), len(mic))
    clip = Clip(ref, mic, shared_length=min(len(played), len(mic)))
    if "echo" in group.files:
        # What is not echo is the talker and, in half of the clips, noise.
        near = mic - read("echo")
        voice = _synthetic_talker(group, read("near"), near) if "near" in group.files else None
        return clip._replace(near=near, voice=voice)
    return clip._replace(near=read("near")) if "near" in group.files else clip


def _talk_type(group: Group) -> str:
    if group.files.keys() & {"near", "echo"}:
        return ""
    for talk, pattern in TALK_TYPES.items():
        if re.search(pattern, group.name, re.IGNORECASE):
            return talk
    raise InputError(
        f"{group.one('mic')}: has no _near file, and its name gives no talk type "
        "(doubletalk, farend_singletalk or nearend_singletalk)"
    )


def _with_talker(case: Case, speech: Source) -> Clip:
    """A known talker from 4 s to 11 s, as loud as the echo above 200 Hz."""
    clip = case.load()
    mic, ref = clip.mic[:_LONGEST_KNOWN], clip.ref[:_LONGEST_KNOWN]
    voice, span = np.zeros_like(mic), len(mic[_TALKER])
    if span:
        talker = speech(
            np.random.default_rng(zlib.crc32(Path(case.name).name.encode(errors="replace"))), span
        )
        treble = scipy.signal.butter(4, 200, "highpass", fs=SCENE_RATE, output="sos")
        echo_level, own_level = (
            rms(scipy.signal.sosfilt(treble, x)) for x in (mic[_TALKER], talker)
        )
        voice[_TALKER] = talker * echo_level / own_level
    return Clip(ref, mic + voice, voice=voice, spoken=_TALKER)


def folder_sets(
    name: str, folders: list[Path], aligned: bool, talkers: Source | None = None
) -> list[TestSet]:
    """One set for scenes whose near end is known, and one for each talk type of the rest.

    With `talkers`, the far-end recordings make one more.
    """
    by_talk: dict[str, list[Case]] = {}
    for folder in folders:
        groups = find_groups(folder)
        # The challenge has a sweep from each device, for measuring its room.
        if sweeps := [
            g for g in groups if re.search("sweep$", g.name, re.I) and "near" not in g.files
        ]:
            print(f"{folder}: leaving out {len(sweeps)} sweep recording(s)", file=sys.stderr)
        for group in (group for group in groups if group not in sweeps):
            talk, moves = _talk_type(group), bool(re.search("with.movement", group.name, re.I))
            for role in {"mic", *group.files, *["ref"] * (talk != "near end")}:
                group.one(role)
            case = Case(group.name, name, functools.partial(_load_group, group), moves)
            by_talk.setdefault(talk, []).append(case)
    sets = [
        TestSet(
            f"{name} {talk}",
            cases,
            aligned,
            (*_AECMOS, *["aecmos_from_start"] * (talk == "far end")),
            talk,
        )
        if talk
        else TestSet(name, cases, aligned, ("erle", "pesq", "stoi", "sdr"))
        for talk, cases in sorted(by_talk.items())
    ]
    if talkers and "far end" in by_talk:
        known = f"{name} known talker"
        cases = [
            c._replace(source=known, load=functools.partial(_with_talker, c, talkers))
            for c in by_talk["far end"]
        ]
        sets.append(TestSet(known, cases, aligned, ("pesq", "wer")))
    return sets
