"""Room impulse responses at 16 kHz. Each kind is a source: `(rng, samples) -> response`."""

import dataclasses

import numpy as np

from nkf_jax.data.corpus import Corpus
from nkf_jax.data.sources import SCENE_RATE, Source
from nkf_jax.errors import InputError, import_extra
from nkf_jax.files import audio
from nkf_jax.files.samples import Signal, fit_length


def white(rng: np.random.Generator, samples: int) -> Signal:
    """The paper's training response: white Gaussian noise."""
    return rng.standard_normal(samples)


def decaying(rng: np.random.Generator, samples: int) -> Signal:
    """A direct path, a few reflections and a diffuse tail that fades sooner in the treble."""
    time = np.arange(samples) / SCENE_RATE
    reverberation_time = np.exp(rng.uniform(np.log(0.08), np.log(0.8)))
    fade = 10 ** (-3 * time / reverberation_time)
    noise = rng.standard_normal(samples)
    bass = np.convolve(noise, np.hanning(8) / 3.5, "same")
    tail = bass * fade + (noise - bass) * fade ** rng.uniform(1, 2)
    tail *= 10 ** (rng.uniform(-22, 6) / 20) / np.linalg.norm(tail)
    reflections = rng.integers(4, min(400, samples), 5)
    tail[reflections] += rng.normal(0, rng.uniform(0, 0.3), 5) * fade[reflections]
    tail[0] += 1
    return np.pad(tail, (int(rng.integers(0, 160)), 0))[:samples]


def image_method(rng: np.random.Generator, samples: int) -> Signal:
    """A shoebox room, with the microphone within 2.5 m of the loudspeaker on each axis."""
    pra = import_extra("pyroomacoustics")
    size = rng.uniform([3, 3, 2.5], [12, 12, 4])
    speaker = rng.uniform(0.3, size - 0.3)
    mic = rng.uniform(np.maximum(speaker - 2.5, 0.3), np.minimum(speaker + 2.5, size - 0.3))
    material = pra.Material(rng.uniform(0.2, 0.8))
    # Higher orders arrive after 64 ms even in the smallest room.
    room = pra.ShoeBox(size, fs=SCENE_RATE, materials=material, max_order=13)
    room.add_source(speaker).add_microphone(mic).compute_rir()
    return fit_length(np.asarray(room.rir[0][0]), samples)


@dataclasses.dataclass(frozen=True)
class Measured:
    """Responses from a folder, each cut to start at most 4 ms before its direct sound."""

    corpus: Corpus

    def __call__(self, rng: np.random.Generator, samples: int) -> Signal:
        path = self.corpus.pick(rng)
        response = audio.read_excerpt(path, SCENE_RATE, samples + SCENE_RATE, 0.0)
        if not response.any():
            raise InputError(f"{path}: the impulse response is silent")
        direct = int(np.argmax(np.abs(response) >= 0.5 * np.abs(response).max()))
        return fit_length(response[max(direct - 64, 0) :], samples)


SIMULATED: dict[str, Source] = {"white": white, "decaying": decaying, "image": image_method}


def room_source(kind_or_folder: str) -> Source:
    return SIMULATED.get(kind_or_folder) or Measured(Corpus.scan(kind_or_folder))


def direct_and_tail(response: Signal) -> tuple[Signal, Signal, float]:
    """Split 2.5 ms after the peak. Also returns the size of the first over that of the second."""
    direct, tail = np.split(response, [np.argmax(abs(response)) + 40])
    return direct, tail, np.linalg.norm(direct) / (np.linalg.norm(tail) + 1e-9)
