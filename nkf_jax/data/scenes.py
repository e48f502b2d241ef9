"""Scenes with a purely linear echo: the paper's training recipe and its test protocol."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
import scipy.signal
from jaxtyping import Bool, Float
from ml_collections import ConfigDict

from nkf_jax.data.sources import Source
from nkf_jax.dsp.signals import rms
from nkf_jax.errors import InputError
from nkf_jax.files.samples import Signal

_HANGOVER = 2400
"""Samples. A voice counts as active through gaps this short."""


class Scene(NamedTuple):
    """One training example at 16 kHz, whose echo lags its reference by a few milliseconds."""

    ref: Float[np.ndarray, "*channels samples"]
    echo: Float[np.ndarray, "*microphones samples"]
    near: Float[np.ndarray, "*microphones samples"]
    """Everything that a perfect canceller keeps: the near-end voice and its background.
    Of several microphones, the first's is the one to keep."""
    talking: Bool[np.ndarray, " samples"] | None = None
    """Where that voice is active. Without it, that is wherever `near` is loud."""
    voice: Float[np.ndarray, " samples"] | None = None
    """The part of `near` that a denoiser is to keep. Without it, that is all of `near`."""

    @property
    def mic(self) -> Float[np.ndarray, "*microphones samples"]:
        return self.echo + self.near


SceneSource = Callable[[np.random.Generator, int], Any]
"""Draws a `Scene` of that many samples."""


def activity(voice: Signal) -> Bool[np.ndarray, " samples"]:
    size = np.abs(voice)
    return scipy.ndimage.maximum_filter1d(size > 0.03 * size.max(initial=0), _HANGOVER)


def make_scene(ref: np.ndarray, echo: Signal, near: Signal, voice: Signal | None = None) -> Scene:
    """`voice` is the talker's part of `near`, if that is not all of it."""
    ref, echo, near = (np.asarray(signal, np.float32) for signal in (ref, echo, near))
    voice = None if voice is None else np.asarray(voice, np.float32)
    return Scene(ref, echo, near, activity(near if voice is None else voice), voice)


def checked_scene(scene: Any, samples: int, speakers: int = 1, mics: int = 1) -> Scene:
    """What a user's function gave. Further microphones become the last rows of the reference."""
    if not isinstance(scene, Scene):
        raise InputError(f"scenes must return a nkf_jax.Scene, not {type(scene).__name__}")
    given = {name: np.asarray(x) for name, x in scene._asdict().items() if x is not None}
    for name, x in given.items():
        rows = {"ref": speakers, "echo": mics, "near": mics}.get(name, 1)
        if x.shape not in ((rows, samples), shape := (rows, samples)[rows == 1 :]):
            raise InputError(f"scenes: {name} has shape {x.shape}, and {shape} was asked for")
        if x.dtype.kind not in ("fb" if name == "talking" else "f") or not np.isfinite(x).all():
            raise InputError(f"scenes: {name} must hold finite floats")
    first = {name: np.atleast_2d(x)[0] for name, x in given.items()}
    ref = np.vstack([given["ref"], np.atleast_2d(given["echo"] + given["near"])[1:]])
    made = make_scene(
        ref if len(ref) > 1 else ref[0], first["echo"], first["near"], first.get("voice")
    )
    return made._replace(talking=first["talking"] > 0) if "talking" in given else made


def decibels(rng: np.random.Generator, limits: tuple[float, float]) -> float:
    """An amplitude ratio, uniform in dB."""
    return float(10 ** (rng.uniform(*limits) / 20))


def convolve(signal: Signal, response: Signal) -> Signal:
    full = scipy.signal.fftconvolve(signal.astype(np.float32), response.astype(np.float32))
    return full[: len(signal)]


def linear_scene(
    rng: np.random.Generator,
    samples: int,
    far_speech: Source,
    near_speech: Source,
    rooms: Sequence[Source],
    config: ConfigDict,
) -> tuple[Scene, int | None]:
    """Returns a scene and the sample at which its echo path changes, if it does."""
    ref = far_speech(rng, samples) * decibels(rng, config.level_db)

    def echo_in_new_room() -> Signal:
        response = rooms[int(rng.integers(len(rooms)))](rng, config.room_samples)
        if config.unit_norm_rooms:
            return convolve(ref, response / np.linalg.norm(response))
        echo = convolve(ref, response)
        return echo * rms(ref) / rms(echo)

    echo, change = echo_in_new_room(), None
    if rng.random() < config.path_change:
        change = int(rng.uniform(*config.change_position) * samples)
        echo[change:] = echo_in_new_room()[change:]
    echo *= decibels(rng, config.echo_db)

    near = np.zeros(samples)
    if rng.random() < config.double_talk:
        length = max(round(rng.uniform(*config.near_share) * samples), 1)
        start = rng.integers(samples - length + 1)
        speech = near_speech(rng, length)
        speech = speech * rms(echo) / rms(speech) * decibels(rng, config.ser_db)
        near[start : start + length] = speech
    return make_scene(ref, echo, near), change
