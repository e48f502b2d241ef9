"""Test sets from folders of recordings."""

import contextlib
import functools
import re
import sys
import zlib
from pathlib import Path

import numpy as np
import scipy.signal

from nkf_jax.data.fold_table import near_scale, split_of
from nkf_jax.data.sources import SCENE_RATE, Source
from nkf_jax.dsp.signals import rms
from nkf_jax.errors import InputError
from nkf_jax.evaluation.testsets import FULL_RATE, Case, Clip, TestSet
from nkf_jax.files.audio import open_tracks, read_block, read_mono
from nkf_jax.files.pairs import Group, find_groups, whole_groups
from nkf_jax.files.samples import Signal, fit_length

TALK_TYPES = {
    "double talk": "double.?talk",
    "far end": "farend.singletalk",
    "near end": "nearend.singletalk",
}
_AECMOS = "aecmos_echo", "aecmos_other"
_FULL_BAND = 44100
_TALKER = slice(4 * SCENE_RATE, 11 * SCENE_RATE)
_LONGEST_KNOWN = 30 * SCENE_RATE
"""What the recogniser hears at once."""


def _synthetic_talker(group: Group, stored: Signal, near: Signal) -> Signal:
    if (scale := near_scale(group)) is None:
        scale = float(stored @ near) / (float(stored @ stored) + 1e-20)
    return scale * stored


def _rate(group: Group, talk: str) -> int:
    """AECMOS has a model for the full band. The other metrics hear no more than 8 kHz."""
    with contextlib.suppress(InputError), open_tracks(group.one("mic")) as (track, *_):
        if talk and track.sample_rate >= _FULL_BAND:
            return FULL_RATE
    return SCENE_RATE


def _load_group(group: Group, rate: int) -> Clip:
    mic = read_mono(group.one("mic"), rate)

    def read(role: str) -> Signal:
        return fit_length(read_mono(group.one(role), rate), len(mic))

    played = read_block(group.one("ref"), rate) if "ref" in group.files else 0 * mic[:, None]
    ref = fit_length(played if played.shape[1] == 2 else played.mean(axis=1), len(mic))
    clip = Clip(ref, mic, shared_length=min(len(played), len(mic)), rate=rate)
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


def _with_talker(group: Group, speech: Source) -> Clip:
    """A known talker from 4 s to 11 s, as loud as the echo above 200 Hz."""
    clip = _load_group(group, SCENE_RATE)
    mic, ref = clip.mic[:_LONGEST_KNOWN], clip.ref[:_LONGEST_KNOWN]
    voice, span = np.zeros_like(mic), len(mic[_TALKER])
    if span:
        talker = speech(
            np.random.default_rng(zlib.crc32(Path(group.name).name.encode(errors="replace"))), span
        )
        treble = scipy.signal.butter(4, 200, "highpass", fs=SCENE_RATE, output="sos")
        echo_level, own_level = (
            rms(scipy.signal.sosfilt(treble, x)) for x in (mic[_TALKER], talker)
        )
        voice[_TALKER] = talker * echo_level / own_level
    return Clip(ref, mic + voice, voice=voice, spoken=_TALKER)


def _usable(folder: Path) -> list[Group]:
    groups = find_groups(folder)
    # The challenge has a sweep from each device, for measuring its room.
    others = [g for g in groups if "near" in g.files or not re.search("sweep$", g.name, re.I)]
    if sweeps := len(groups) - len(others):
        print(f"{folder}: leaving out {sweeps} sweep recording(s)", file=sys.stderr)
    groups = whole_groups(folder, others, lambda group: _talk_type(group) != "near end")
    if "test" in (splits := list(map(split_of, groups))) and "train" in splits:
        print(
            f"{folder}: leaving out {splits.count('train')} clip(s) for training", file=sys.stderr
        )
        groups = [group for group, split in zip(groups, splits, strict=True) if split != "train"]
    for group in groups:
        near_scale(group)
    return groups


def folder_sets(
    name: str, folders: list[Path], aligned: bool, talkers: Source | None = None
) -> list[TestSet]:
    """One set for scenes whose near end is known, and one for each talk type and rate of the rest.

    With `talkers`, the far-end recordings make one more.
    """
    by_kind: dict[tuple[int, str], list[Case]] = {}
    with_talker, known = [], f"{name} known talker"
    for group in (group for folder in folders for group in _usable(folder)):
        talk, moves = _talk_type(group), bool(re.search("with.movement", group.name, re.I))
        load = functools.partial(_load_group, group, rate := _rate(group, talk))
        by_kind.setdefault((rate, talk), []).append(Case(group.name, name, load, moves))
        if talkers and talk == "far end":
            with_talker.append(
                Case(group.name, known, functools.partial(_with_talker, group, talkers), moves)
            )
    sets = []
    for (rate, talk), cases in sorted(by_kind.items()):
        label = " ".join([name, *["48 kHz"] * (rate == FULL_RATE), talk]).strip()
        opinions = (*_AECMOS, *["aecmos_from_start"] * (talk == "far end"))
        metrics = opinions if talk else ("erle", "pesq", "stoi", "sdr")
        sets.append(TestSet(label, cases, aligned, metrics, talk, rate))
    return sets + [TestSet(known, with_talker, aligned, ("pesq", "wer"))] * bool(with_talker)
