"""What scenes are made from."""

from collections.abc import Callable, Sequence

import numpy as np

from nkf_jax.files.samples import Signal

SCENE_RATE = 16000
"""The sample rate of every scene, in training and in evaluation."""

SPEECH_RMS = 0.06
"""About the level of LibriSpeech."""

Source = Callable[[np.random.Generator, int], Signal]
"""Draws that many samples."""


def either(first: Source, second: Source, second_share: float) -> Source:
    return lambda rng, samples: (second if rng.random() < second_share else first)(rng, samples)


def one_of(sources: Sequence[Source], shares: Sequence[float]) -> Source:
    chances = np.divide(shares, sum(shares))
    return lambda rng, samples: sources[rng.choice(len(sources), p=chances)](rng, samples)
