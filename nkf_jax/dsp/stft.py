"""A causal short-time Fourier transform that can be fed block by block.

Periodic Hann window, unscaled forward FFT, weighted overlap-add. Each hop of input completes
one frame, and the output lags the input by `window - hop` samples.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int


def hann(window: int) -> Float[np.ndarray, " window"]:
    return np.hanning(window + 1)[:-1].astype(np.float32)


def analyse(
    history: Float[Array, " overlap"], block: Float[Array, " samples"], hop: int
) -> tuple[Float[Array, " overlap"], Complex[Array, "frames bins"]]:
    """Returns the next history and one spectrum per hop of `block`."""
    window, frames = len(history) + hop, len(block) // hop
    signal = jnp.concatenate([history, block])
    hops = signal.reshape(-1, hop)
    framed = jnp.concatenate([hops[i : i + frames] for i in range(window // hop)], axis=1)
    return signal[len(block) :], jnp.fft.rfft(framed * hann(window)[None])


def synthesise(
    pending: Float[Array, " overlap"],
    spectra: Complex[Array, "frames bins"],
    hop: int,
    remaining: Int[ArrayLike, ""],
) -> tuple[Float[Array, " overlap"], Float[Array, " samples"]]:
    """Returns the sums still incomplete and one finished hop per spectrum.

    The signal ends `remaining` samples after this block's start. Frames centred beyond that are
    mostly padding: they are left out and the others weigh more, as in `torch.istft`.
    """
    window, frames = len(pending) + hop, len(spectra)
    shifts = window // hop
    taper = hann(window).reshape(shifts, hop)
    # Frames are numbered from the first that overlaps this block's output.
    counts = (hop * jnp.arange(2 - shifts, frames + 1) - window // 2 <= remaining)[:, None]
    pieces = (jnp.fft.irfft(spectra, window) * counts[shifts - 1 :]).reshape(frames, shifts, hop)
    hops = jnp.pad(pending.reshape(-1, hop), ((0, frames), (0, 0)))
    weight = jnp.zeros((frames, hop))
    for i in range(shifts):
        hops += jnp.pad(pieces[:, i] * taper[None, i], ((i, shifts - 1 - i), (0, 0)))
        weight += counts[shifts - 1 - i :][:frames] * taper[None, i] ** 2
    return hops[frames:].ravel(), (hops[:frames] / jnp.maximum(weight, 1e-6)).ravel()


def stft(signal: Float[Array, " samples"], window: int, hop: int) -> Complex[Array, "frames bins"]:
    """The spectra of a signal that starts from silence. A last partial hop is dropped."""
    return analyse(jnp.zeros(window - hop), signal[: len(signal) // hop * hop], hop)[1]
