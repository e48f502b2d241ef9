"""A filter that gains from a second microphone.

    python two_microphones.py WORKDIR

An overdriven loudspeaker distorts what it plays, so no linear filter on the reference can predict
its echo. A second microphone beside the loudspeaker hears the distortion, and serves as a further
reference. The filter is NLMS with learned step sizes. It is trained with one microphone, and two.
"""

import functools
import sys
import types
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import nkf_jax

TAPS = 3


def build(layout: Any) -> Any:
    rows = layout.ref_channels + layout.mic_channels - 1

    def step(params: Any, state: tuple, ref: Array, mic: Array) -> tuple[tuple, Array]:
        newest = jnp.concatenate([ref, mic[1:]])
        taps, path = jnp.concatenate([newest[None], state[0][:-1]]), state[1]
        error = mic[0] - jnp.sum(taps * path, axis=(0, 1))
        weights = jnp.exp(params["sizes"]) * taps.conj()
        energy = jnp.sum((weights * taps).real, axis=(0, 1)) + (error * error.conj()).real + 1e-3
        return (taps, path + weights * (error / energy)[None, None]), error

    return types.SimpleNamespace(
        init=lambda: (jnp.zeros((TAPS, rows, layout.bins), complex),) * 2,
        init_params=lambda key: {"sizes": jnp.full((TAPS, rows, 1), -2.0)},
        step=step,
    )


def scene(voices: Any, microphones: int, rng: np.random.Generator, samples: int) -> Any:
    def heard(sound: np.ndarray, seconds: float) -> np.ndarray:
        response = rng.standard_normal(256) * np.exp(-np.arange(256) / (16000 * seconds))
        return np.convolve(sound, response / np.linalg.norm(response))[:samples]

    ref, near = voices(rng, samples).ref, 0.1 * voices(rng, samples).ref
    played = np.clip(ref, -0.6 * ref.std(), 0.9 * ref.std())
    echoes = np.stack([heard(played, 0.004), 5 * played])
    nears = np.stack([near, 0.3 * heard(near, 0.004)])
    return nkf_jax.Scene(ref, echoes[:microphones], nears[:microphones])


nkf_jax.register("spectrum_filter", "array_nlms", build)

if __name__ == "__main__":
    for count in (1, 2):
        training, held_out = (
            functools.partial(scene, nkf_jax.scenes("smoke", x), count) for x in (False, True)
        )
        model = {"filter": "array_nlms", "window": 512, "hop": 128, "mic_channels": count}
        changes = {
            "steps": 60,
            "curriculum.seconds": (1.0,),
            "curriculum.scenes": (2,),
            "optimizer.learning_rate": 0.05,
        }
        workdir = f"{sys.argv[1]}/{count}"
        nkf_jax.train({"base": "smoke", "model": model, **changes}, workdir, training, held_out)

        trained, erles = nkf_jax.load(workdir), []
        for seed in range(8):
            test = held_out(np.random.default_rng(seed), 64000)
            out = trained.apply(trained.params, test.ref, test.mic.T.squeeze())
            erles.append(nkf_jax.metrics.erle(test.mic[0], test.near[0], out))
        print(f"ERLE with {count}: {np.mean(erles):.1f} dB")
