"""A causal short-time Fourier transform, one hop at a time.

Periodic Hann window, unscaled forward FFT, weighted overlap-add. Each hop of input completes
one frame, and the output lags the input by `window - hop` samples.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nkf_jax.dsp.planes import Planes


def hann(window: int) -> Float[np.ndarray, " window"]:
    return np.hanning(window + 1)[:-1].astype(np.float32)


def rfft(signal: Float[Array, "*rows samples"]) -> Planes:
    return Planes.of(jnp.fft.rfft(signal))


def irfft(spectrum: Planes, size: int) -> Float[Array, "*rows samples"]:
    return jnp.fft.irfft(spectrum.to_complex(), size)


def windowed_spectrum(frame: Float[Array, "*rows window"]) -> Planes:
    return rfft(frame * np.broadcast_to(hann(frame.shape[-1]), frame.shape))


def analyse(
    history: Float[Array, "*rows overlap"], block: Float[Array, "*rows hop"]
) -> tuple[Float[Array, "*rows overlap"], Planes]:
    """Returns the next history, and the spectrum of the frame that `block` completes."""
    frame = jnp.concatenate([history, block], axis=-1)
    return frame[..., block.shape[-1] :], windowed_spectrum(frame)


def synthesise(
    pending: Float[Array, " overlap"], spectrum: Planes, hop: int, remaining: Float[Array, ""]
) -> tuple[Float[Array, " overlap"], Float[Array, " hop"]]:
    """Returns the sums still incomplete, and one finished hop.

    The signal ends `remaining` samples after this hop's start. Frames centred beyond that are
    mostly padding: they are left out and the others weigh more, as in `torch.istft`.
    """
    window = len(pending) + hop
    taper = hann(window)
    # This frame, and the earlier ones that overlap the finished hop.
    centres = hop * (1 - np.arange(window // hop, dtype=np.float32)) - window // 2
    counts = (centres <= remaining).astype(jnp.float32)
    sums = jnp.pad(pending, (0, hop)) + counts[0] * irfft(spectrum, window) * taper
    weight = jnp.sum(counts[:, None] * taper.reshape(-1, hop) ** 2, axis=0)
    return sums[hop:], sums[:hop] / jnp.maximum(weight, 1e-6)


def stft(signal: Float[Array, "*rows samples"], window: int, hop: int) -> Planes:
    """The spectra that `analyse` gives in turn, shaped (*rows, frames, bins)."""
    rows, frames = signal.shape[:-1], signal.shape[-1] // hop
    whole = jnp.concatenate([jnp.zeros((*rows, window - hop)), signal[..., : frames * hop]], -1)
    hops = whole.reshape(*rows, -1, hop)
    shifted = [hops[..., i : i + frames, :] for i in range(window // hop)]
    return windowed_spectrum(jnp.concatenate(shifted, axis=-1))


def overlap_add(spectra: Planes, window: int, hop: int) -> Float[Array, "*rows samples"]:
    """The hops that all of their frames cover, from spectra shaped (*rows, frames, bins)."""
    *rows, frames, _ = spectra.re.shape
    taper, count = hann(window).reshape(-1, hop), window // hop
    parts = irfft(spectra, window).reshape(*rows, frames, count, hop)
    parts *= np.broadcast_to(taper / np.sum(taper**2, axis=0), parts.shape)
    shifted = (parts[..., count - 1 - i : frames - i, i, :] for i in range(count))
    return functools.reduce(jnp.add, shifted).reshape(*rows, -1)
