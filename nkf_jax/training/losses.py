"""Losses on arrays shaped (frames, bins), where the bins of all scenes lie end to end.

For a filter on plain samples, the shape is (frames, scenes, samples).
"""

import inspect
from collections.abc import Callable
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float
from ml_collections import ConfigDict

from nkf_jax.dsp.planes import Planes
from nkf_jax.errors import InputError
from nkf_jax.filters.protocol import Output, Sound
from nkf_jax.filters.registry import UnregisteredError, check_settings, registered


class Wanted(NamedTuple, Generic[Sound]):
    """What the simulator knows of each frame."""

    near: Sound
    headset: Bool[Array, "frames *bins"]
    talking: Bool[Array, "frames *bins"]
    cautious: Bool[Array, "frames *bins"]
    """Caution overrules the suppressor, which is then not to blame."""


def _power(sound: Planes | Array) -> Float[Array, "frames *bins"]:
    return sound.power() if isinstance(sound, Planes) else sound**2


def _segments(power: Float[Array, "frames *bins"], length: int) -> Float[Array, "segments *bins"]:
    length = min(length, len(power))
    whole = power[len(power) % length :]
    return whole.reshape(-1, length, *power.shape[1:]).mean(axis=1)


def echo_error(
    out: Sound, near: Sound, power: Float[Array, ""], config: ConfigDict
) -> Float[Array, ""]:
    """The squared error of the echo estimate, per bin and short segment, raised to `power`.

    `out - near` is the echo less its estimate, so a power of 1 is the paper's loss. Lower powers
    give quiet bins and converged segments a say, as hearing and segmental ERLE do.
    """
    energy = _segments(_power(out - near), config.segment_frames)
    return jnp.mean((energy + config.floor) ** power)


def compressed_error(out: Planes, wanted: Wanted[Planes], config: ConfigDict) -> Float[Array, ""]:
    """The distance between spectra whose magnitudes are raised to the power `compression`.

    Too much output is leftover echo. It costs `echo_weight` times as much as too little, and
    `lone_echo_weight` times where no near-end voice masks it.
    """

    def compress(x: Planes) -> tuple[Array, Planes]:
        power = x.power() + config.floor
        magnitude = jnp.exp(config.compression / 2 * jnp.log(power))
        return magnitude, x.scale(magnitude * lax.rsqrt(power))

    (out_magnitude, out), (near_magnitude, near) = compress(out), compress(wanted.near)
    excess = out_magnitude - near_magnitude
    echo_weight = jnp.where(wanted.talking, config.echo_weight, config.lone_echo_weight)
    magnitude_error = jnp.where(excess > 0, echo_weight, 1.0) * excess**2
    return jnp.mean(0.7 * magnitude_error + 0.3 * (out - near).power())


def echo_loss(
    output: Output, wanted: Wanted, power: Float[Array, ""], config: ConfigDict
) -> Float[Array, ""]:
    return echo_error(output.filtered, wanted.near, power, config)


def suppression_loss(
    output: Output[Planes], wanted: Wanted[Planes], power: Float[Array, ""], config: ConfigDict
) -> Float[Array, ""]:
    """A model that suppresses is also held to its filter's output, or it learns to mute."""
    near = wanted.near
    out = jax.tree.map(lambda a, b: jnp.where(wanted.cautious, a, b), near, output.suppressed)
    # Plain squared error where there is no echo, since the others forgive a clipped syllable.
    headset_error = jnp.mean((out - near).power() * wanted.headset)
    return (
        config.filtered_weight * echo_error(output.filtered, near, power, config)
        + config.suppressed_weight * echo_error(out, near, power, config)
        + compressed_error(out, wanted, config)
        + config.headset_weight * headset_error
    )


def denoising_loss(
    output: Output[Planes], wanted: Wanted[Planes], power: Float[Array, ""], config: ConfigDict
) -> Float[Array, ""]:
    """Here what `compressed_error` calls echo is mostly noise."""
    out = output.suppressed
    return compressed_error(out, wanted, config) + config.suppressed_weight * echo_error(
        out, wanted.near, power, config
    )


def output_loss(
    output: Output, wanted: Wanted, power: Float[Array, ""], config: ConfigDict
) -> Float[Array, ""]:
    """Meta-AF's: the log of each scene's mean squared output. It needs no clean signal."""
    return jnp.mean(jnp.log(_power(output.filtered).mean(axis=(0, -1)) + config.floor))


Loss = Callable[[Output, Wanted, Float[Array, ""], ConfigDict], Float[Array, ""]]
_BUILT_IN: dict[str, Loss] = {
    "echo": echo_loss,
    "suppression": suppression_loss,
    "denoising": denoising_loss,
    "output": output_loss,
}


def _own_loss(name: str, function: Callable[..., Any]) -> Loss:
    """`function(out, near, ...)` is given whatever else it names."""
    asked = list(inspect.signature(function).parameters)[2:]

    def plain(sound: Planes | Array) -> Array:
        return sound.to_complex() if isinstance(sound, Planes) else sound

    def loss(
        output: Output, wanted: Wanted, power: Float[Array, ""], config: ConfigDict
    ) -> Float[Array, ""]:
        offered = config.to_dict() | {
            "filtered": plain(output.filtered), "talking": wanted.talking, "power": power,
        }  # fmt: skip
        signals = plain(output.suppressed), plain(wanted.near)
        settings = {key: offered[key] for key in asked if key in offered}
        check_settings(name, function, signals, settings)
        value = jnp.asarray(function(*signals, **settings))
        if value.shape or not jnp.issubdtype(value.dtype, jnp.floating):
            got = f"{value.dtype}{list(value.shape)}"
            raise InputError(f"the loss {name!r} must give one real number, not {got}")
        return value

    return loss


def find_loss(name: str) -> Loss:
    if function := registered("loss", name):
        return _own_loss(name, function)
    if name not in _BUILT_IN:
        raise InputError(f"loss.name: {UnregisteredError('loss', name)}")
    return _BUILT_IN[name]
