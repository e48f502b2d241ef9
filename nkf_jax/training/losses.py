"""Losses on spectra shaped (frames, bins), where the bins of all scenes lie end to end."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float
from ml_collections import ConfigDict

from nkf_jax.dsp.planes import Planes
from nkf_jax.filters.protocol import Output


def _segments(power: Float[Array, "frames bins"], length: int) -> Float[Array, "segments bins"]:
    length = min(length, len(power))
    whole = power[len(power) % length :]
    return whole.reshape(-1, length, *power.shape[1:]).mean(axis=1)


def echo_error(
    out: Planes, near: Planes, power: Float[Array, ""], config: ConfigDict
) -> Float[Array, ""]:
    """The squared error of the echo estimate, per bin and short segment, raised to `power`.

    `out - near` is the echo less its estimate, so a power of 1 is the paper's loss. Lower powers
    give quiet bins and converged segments a say, as hearing and segmental ERLE do.
    """
    energy = _segments((out - near).power(), config.segment_frames)
    return jnp.mean((energy + config.floor) ** power)


def compressed_error(out: Planes, near: Planes, config: ConfigDict) -> Float[Array, ""]:
    """The distance between spectra whose magnitudes are raised to the power `compression`.

    Too much output is leftover echo, and costs `echo_weight` times as much as too little.
    """

    def compress(x: Planes) -> tuple[Array, Planes]:
        power = x.power() + config.floor
        magnitude = power ** (config.compression / 2)
        return magnitude, x.scale(magnitude * lax.rsqrt(power))

    (out_magnitude, out), (near_magnitude, near) = compress(out), compress(near)
    excess = out_magnitude - near_magnitude
    magnitude_error = jnp.where(excess > 0, config.echo_weight, 1.0) * excess**2
    return jnp.mean(0.7 * magnitude_error + 0.3 * (out - near).power())


def headset_error(out: Planes, near: Planes, headset: Bool[Array, " bins"]) -> Float[Array, ""]:
    """Plain squared error where there is no echo. The other losses forgive a clipped syllable."""
    return jnp.mean((out - near).power() * headset[None])


def total_loss(
    output: Output,
    near: Planes,
    headset: Bool[Array, " bins"],
    power: Float[Array, ""],
    config: ConfigDict,
) -> Float[Array, ""]:
    """A model that suppresses is also held to its filter's output, or it learns to mute."""
    filtered = echo_error(output.filtered, near, power, config)
    if "compression" not in config:
        return filtered
    return (
        config.filtered_weight * filtered
        + config.suppressed_weight * echo_error(output.suppressed, near, power, config)
        + compressed_error(output.suppressed, near, config)
        + config.headset_weight * headset_error(output.suppressed, near, headset)
    )
