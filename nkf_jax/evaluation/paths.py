"""How far a filter's echo path is from the room's.

Both are given white noise. The misalignment is the power of their difference over the room's own.
For plain taps, that is the usual distance between the two responses.
"""

import functools
from collections.abc import Callable

import jax
import numpy as np
import scipy.signal
from jaxtyping import Complex

from nkf_jax.data.scenes import convolve
from nkf_jax.dsp.stft import hann
from nkf_jax.evaluation.measures import misalignment
from nkf_jax.evaluation.metrics import UnscorableError
from nkf_jax.evaluation.testsets import Clip
from nkf_jax.files.samples import Signal
from nkf_jax.filters.lookup import ModelConfig
from nkf_jax.functional import load

_SAMPLES = 1 << 15


def _lags(config: ModelConfig, taps: int) -> list[int]:
    if config["filter"] != "learned_kalman":
        return list(range(taps))
    early, spacing = config["taps"], config["tail_spacing"]
    return [*range(early), *(early - 1 + spacing * (n + 1) for n in range(taps - early))]


def through(config: ModelConfig, path: Complex[np.ndarray, "bins taps"], noise: Signal) -> Signal:
    hop = config["hop"]
    if "window" not in config:
        blocks = np.fft.irfft(path.T)[:, :hop] if len(path) > 1 else path.real
        return convolve(noise, blocks.ravel())
    transform = scipy.signal.ShortTimeFFT(hann(config["window"]), hop, 1)
    frames = transform.stft(noise)
    each = zip(_lags(config, path.shape[1]), path.T, strict=True)
    echo = sum(tap[:, None] * np.roll(frames, lag, axis=1) for lag, tap in each)
    return transform.istft(echo, k1=len(noise))


def path_error(model_name: str) -> Callable[[Clip], float]:
    """Of the estimate at a clip's end."""

    @functools.cache
    def traced() -> tuple:
        model = load(model_name)
        # The frames after the signals' end would change it.
        return model, jax.jit(
            lambda *x: jax.tree.map(
                lambda y: y[len(x[2]) // model.hop - 1], model.trace(*x)[1].echo_path
            )
        )

    def error(clip: Clip) -> float:
        model, last_path = traced()
        if clip.response is None or (path := last_path(model.params, clip.ref, clip.mic)) is None:
            raise UnscorableError("it shows no echo path")
        noise, steady = (
            np.random.default_rng(0).standard_normal(_SAMPLES),
            np.s_[_SAMPLES // 4 : -_SAMPLES // 8],
        )
        echoes = convolve(noise, clip.response), through(model.config, np.asarray(path), noise)
        return misalignment(*(x[steady] for x in echoes))

    return error
