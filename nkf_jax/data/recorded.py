"""Scenes from recordings: a device's own far-end pairs, or a set whose near end is known."""

import dataclasses
import functools
import re
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.fft
from jaxtyping import Float
from ml_collections import ConfigDict

from nkf_jax.data import effects
from nkf_jax.data.fold_table import split_of
from nkf_jax.data.rooms import decaying
from nkf_jax.data.scenes import Scene, convolve, decibels, make_scene
from nkf_jax.data.sources import SCENE_RATE, SPEECH_RMS, Source
from nkf_jax.dsp.signals import delayed, rms
from nkf_jax.errors import InputError
from nkf_jax.files.audio import read_mono
from nkf_jax.files.pairs import Group, find_groups, whole_groups
from nkf_jax.files.samples import Signal, fit_length
from nkf_jax.runtime.controls import MARGIN_SECONDS

_HAS_A_TALKER = re.compile("double.?talk|nearend.singletalk|sweep$", re.IGNORECASE)
_SECTION = 8 * SCENE_RATE
"""Each has a delay of its own, since clocks drift and buffers slip."""
_LONGEST_OFFSET, _LONGEST_SLIP = 30 * SCENE_RATE, SCENE_RATE // 2
_PROMINENT = 10.0
_FEWEST_FILES_TO_SPLIT = 10
"""Of fewer recordings, validation takes the end of each."""


class Recording(NamedTuple):
    ref: Signal
    """Delayed, to lead its echo by a few milliseconds."""
    echo: Signal
    near: Signal | None


def find_delay(ref: Signal, echo: Signal, reach: int) -> int | None:
    """By the phase transform: the first arrival that is nearly as strong as the strongest."""
    size = scipy.fft.next_fast_len(len(echo) + reach, real=True)
    cross = scipy.fft.rfft(echo, size) * scipy.fft.rfft(ref, size).conj()
    cross /= abs(cross) + 0.02 * abs(cross).mean() + 1e-30
    heights = abs(np.roll(scipy.fft.irfft(cross, size), reach)[: 2 * reach + 1])
    top = int(heights.argmax())
    if heights[top] < _PROMINENT * rms(heights):
        return None
    start = max(top - SCENE_RATE // 50, 0)
    return start + int(np.argmax(heights[start : top + 1] >= 0.6 * heights[top])) - reach


def aligned(ref: Signal, echo: Signal) -> Signal:
    margin, opening = round(MARGIN_SECONDS * SCENE_RATE), 3 * _LONGEST_OFFSET
    whole = fit_length(ref, len(echo))
    delay = find_delay(whole[:opening], echo[:opening], min(_LONGEST_OFFSET, len(echo))) or 0
    sections = []
    for part in np.array_split(np.arange(len(echo)), max(len(echo) // _SECTION, 1)):

        def shifted(samples: int, part: np.ndarray = part) -> Signal:
            inside = (part >= samples) & (part - samples < len(ref))
            return ref.take(part - samples, mode="clip") * inside

        slip = find_delay(shifted(delay), echo[part], _LONGEST_SLIP) or 0
        # A small change of delay would look like a change of the echo path.
        delay += slip * (not -margin < slip < margin)
        sections.append(shifted(delay - margin))
    return np.concatenate(sections)


@functools.lru_cache(maxsize=64)
def _read(files: tuple[tuple[str, Path], ...]) -> Recording:
    signals = {role: read_mono(path, SCENE_RATE) for role, path in files}
    mic = signals["mic"]
    if "echo" in signals:
        near = mic - fit_length(signals["echo"], len(mic))
    else:
        near = fit_length(signals["near"], len(mic)) if "near" in signals else None
    echo = mic if near is None else mic - near
    return Recording(aligned(signals["ref"], echo), echo, near)


@dataclasses.dataclass(frozen=True)
class Recordings:
    """A source of scenes. It holds only paths, and uses the part `span` of each recording."""

    groups: tuple[Group, ...]
    span: tuple[float, float]
    speech: Source
    config: ConfigDict
    """`data.linear`, for the levels."""

    def __call__(self, rng: np.random.Generator, samples: int) -> Scene:
        """Recordings that are too short are joined with others."""
        pieces, missing = [], samples
        while missing:
            pieces.append(self._excerpt(rng, missing))
            missing -= pieces[-1].shape[1]
        ref, echo, near = np.hstack(pieces)
        level = SPEECH_RMS / rms(echo + near)
        ref = delayed(ref, -int(rng.integers(SCENE_RATE // 200)))
        ref = ref * SPEECH_RMS / rms(ref) * decibels(rng, self.config.level_db)
        return make_scene(ref, level * echo, level * near)

    def _excerpt(self, rng: np.random.Generator, most: int) -> Float[np.ndarray, "3 samples"]:
        group = self.groups[rng.integers(len(self.groups))]
        ref, echo, near = _read(tuple((role, group.one(role)) for role in group.files))
        first, last = (int(share * len(echo)) for share in self.span)
        length = min(most, max(last - first, 1))
        start = int(rng.integers(first, max(last - length, first) + 1))
        part = slice(start, start + length)
        voice = self._talker(rng, length) * rms(echo[part]) if near is None else near[part]
        return np.stack([ref[part], echo[part], voice])

    def _talker(self, rng: np.random.Generator, samples: int) -> Signal:
        if rng.random() >= self.config.double_talk:
            return np.zeros(samples)
        voice = self.speech(rng, samples)
        if rng.random() < 0.5:
            voice = convolve(voice, decaying(rng, SCENE_RATE // 4))
        voice = voice / rms(voice) * decibels(rng, self.config.ser_db)
        return effects.pauses(rng, voice) if rng.random() < 0.6 else voice


def split_recordings(
    config: ConfigDict, speech: tuple[Source, ...]
) -> tuple[Recordings, Recordings]:
    """For training and for validation, each with its own part of `speech`."""
    folder = Path(config.recorded.folder)
    found = find_groups(folder)
    known = [
        x for x in found if x.files.keys() & {"near", "echo"} or not _HAS_A_TALKER.search(x.name)
    ]
    whole = whole_groups(folder, known)
    if not (groups := [group for group in whole if split_of(group) != "test"]):
        raise InputError(
            f"{folder}: no recording for training has the far end alone, or a known near end"
        )
    for count, what in (
        (len(found) - len(known), "an unknown talker"),
        (len(whole) - len(groups), "the test split"),
    ):
        if count:
            print(f"{folder}: leaving out {count} recording(s) of {what}", file=sys.stderr)
    share = min(max(config.validation_share, 0.01), 0.5)
    parts = [(groups, (0.0, 1 - share)), (groups, (1 - share, 1.0))]
    if len(groups) >= _FEWEST_FILES_TO_SPLIT:
        held = {group.name for group in groups[:: round(1 / share)]}
        parts = [
            ([g for g in groups if (g.name in held) == own], (0.0, 1.0)) for own in (False, True)
        ]
    training, validation = (
        Recordings(tuple(some), span, voices, config.linear)
        for (some, span), voices in zip(parts, speech, strict=True)
    )
    return training, validation
