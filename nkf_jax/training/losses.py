"""The terms of losses, on arrays shaped (frames, bins), with the bins of all scenes end to end.

For a filter on plain samples, the shape is (frames, scenes, samples).
"""

import inspect
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float
from ml_collections import ConfigDict

from nkf_jax.dsp.planes import Planes
from nkf_jax.errors import InputError
from nkf_jax.filters.protocol import Sound
from nkf_jax.filters.registry import find, with_settings

_SEGMENTS, _COMPRESSED = ("segment_frames", "floor"), ("compression", "suppressed_weight")
_DENOISING: dict[str, tuple[str, ...]] = {
    "denoising": (*_SEGMENTS, *_COMPRESSED, "noise_weight", "lone_noise_weight")
}
KEYS: dict[str, dict[str, tuple[str, ...]]] = {
    "echo": {
        "echo": _SEGMENTS,
        "output": ("floor",),
        "suppression": (
            *_SEGMENTS, *_COMPRESSED, "echo_weight", "lone_echo_weight", "filtered_weight",
            "headset_weight",
        ),
    },
    "noise": _DENOISING,
    "isolation": _DENOISING,
    "voice": {"detection": ()},
}  # fmt: skip
"""Each task's own losses, and the keys that they need."""


def _power(sound: Planes | Array) -> Float[Array, "frames *bins"]:
    return sound.power() if isinstance(sound, Planes) else sound**2


def segment_error(
    out: Sound, wanted: Sound, power: Float[Array, ""], config: ConfigDict, axis: Any = None
) -> Array:
    """The squared error, per bin and short segment, raised to `power`.

    A power of 1 is the paper's loss. Lower powers give quiet bins and converged segments a say, as
    hearing and segmental ERLE do.
    """
    error = _power(out - wanted)
    length = min(config.segment_frames, len(error))
    energy = error[len(error) % length :].reshape(-1, length, *error.shape[1:]).mean(axis=1)
    return jnp.mean((energy + config.floor) ** power, axis)


def compressed_error(
    out: Planes, wanted: Planes, excess_weight: Array, config: ConfigDict, axis: Any = None
) -> Array:
    """The distance between spectra whose magnitudes are raised to the power `compression`.

    Too much output costs `excess_weight` times as much as too little.
    """

    def compress(x: Planes) -> tuple[Array, Planes]:
        power = x.power() + config.floor
        magnitude = jnp.exp(config.compression / 2 * jnp.log(power))
        return magnitude, x.scale(magnitude * lax.rsqrt(power))

    (out_magnitude, out), (wanted_magnitude, wanted) = compress(out), compress(wanted)
    excess = out_magnitude - wanted_magnitude
    magnitude_error = jnp.where(excess > 0, excess_weight, 1.0) * excess**2
    return jnp.mean(0.7 * magnitude_error + 0.3 * (out - wanted).power(), axis)


def log_power(out: Planes | Array, config: ConfigDict) -> Array:
    """Meta-AF's: the log of each scene's mean squared output. It needs no clean signal."""
    return jnp.mean(jnp.log(_power(out).mean(axis=(0, -1)) + config.floor))


def own_loss(out: Sound, wanted: Sound, config: ConfigDict, **offered: Any) -> Array:
    """A user's `function(out, near, ...)` is given whatever else it names."""

    def plain(x: Any) -> Any:
        return x.to_complex() if isinstance(x, Planes) else x

    function, offered = find("loss", config.name, {}), config.to_dict() | offered
    asked = list(inspect.signature(function).parameters)[2:]
    settings = {key: plain(offered[key]) for key in asked if key in offered}
    value = jnp.asarray(with_settings(config.name, function, plain(out), plain(wanted), **settings))
    if value.shape or not jnp.issubdtype(value.dtype, jnp.floating):
        got = f"{value.dtype}{list(value.shape)}"
        raise InputError(f"the loss {config.name!r} must give one real number, not {got}")
    return value
