"""A long filter as partitions of one hop each, applied exactly in the frequency domain."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nkf_jax.dsp.planes import Planes
from nkf_jax.dsp.stft import irfft, rfft


class History(NamedTuple):
    last_block: Float[Array, "*scenes hop"]
    spectra: Planes
    """Of pairs of blocks, newest first, shaped (partitions, *scenes, hop + 1)."""


def no_history(partitions: int, *shape: int) -> History:
    """`shape` is that of a block."""
    return History(jnp.zeros(shape), Planes.zeros(partitions, *shape[:-1], shape[-1] + 1))


def remember(history: History, block: Float[Array, "*scenes hop"]) -> History:
    newest = rfft(jnp.concatenate([history.last_block, block], axis=-1))
    return History(block, Planes.stack([newest, *history.spectra.unstack()[:-1]]))


def echo_estimate(history: History, path: Planes) -> Float[Array, "*scenes hop"]:
    hop = history.last_block.shape[-1]
    return irfft(history.spectra.dot(path), 2 * hop)[..., hop:]


def block_spectrum(block: Float[Array, "*scenes hop"]) -> Planes:
    """With silence in place of the block before it."""
    return rfft(jnp.concatenate([jnp.zeros_like(block), block], axis=-1))


def constrain(path: Planes) -> Planes:
    """Half of each response must stay zero, or the convolution would be circular."""
    hop = path.re.shape[-1] - 1
    response = irfft(path, 2 * hop)[..., :hop]
    return rfft(jnp.concatenate([response, jnp.zeros_like(response)], axis=-1))
