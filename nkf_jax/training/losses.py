"""`nkf_jax.losses`: plain functions on spectra shaped (frames, bins), complex or as `Planes`.

In training, the bins of all scenes lie end to end. For a filter on plain samples, the shape is
(frames, scenes, samples).
"""

import inspect
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float
from ml_collections import ConfigDict

from nkf_jax.dsp.planes import Planes
from nkf_jax.dsp.stft import stft
from nkf_jax.errors import InputError
from nkf_jax.filters.adapters import as_planes
from nkf_jax.filters.protocol import Sound
from nkf_jax.filters.registry import find, registered, with_settings
from nkf_jax.weights.probe import seeded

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


__all__ = ["compressed_error", "log_power", "segment_error", "spectra"]


def spectra(signal: Float[ArrayLike, "*rows samples"], window: int = 1024, hop: int = 256) -> Array:
    """The models' own STFT, shaped (*rows, frames, bins)."""
    return stft(jnp.asarray(signal), window, hop).to_complex()


def _power(sound: Any) -> Float[Array, "frames *bins"]:
    return as_planes(sound).power()


def _segments(power: Float[Array, "frames *bins"], frames: int) -> Float[Array, "segments *bins"]:
    """Means over so many frames. The first frames are left out if they fill no segment."""
    length = min(frames, len(power))
    return power[len(power) % length :].reshape(-1, length, *power.shape[1:]).mean(axis=1)


def segment_error(
    out: Any, wanted: Any, power: Any = 1.0, frames: int = 4, floor: Any = 1e-6, axis: Any = None
) -> Array:
    """The squared error, per bin and segment of so many frames, raised to `power`.

    A power of 1 is the paper's loss. Lower powers give quiet bins and converged segments a say, as
    hearing and segmental ERLE do.
    """
    return jnp.mean((_segments(_power(out - wanted), frames) + floor) ** power, axis)


def compressed_error(
    out: Any,
    wanted: Any,
    excess_weight: Any = 1.0,
    compression: Any = 0.3,
    floor: Any = 1e-6,
    axis: Any = None,
) -> Array:
    """The distance between spectra whose magnitudes are raised to the power `compression`.

    Too much output costs `excess_weight` times as much as too little.
    """

    def compress(x: Planes) -> tuple[Array, Planes]:
        power = x.power() + floor
        magnitude = jnp.exp(compression / 2 * jnp.log(power))
        return magnitude, x.scale(magnitude * lax.rsqrt(power))

    (out_magnitude, out), (wanted_magnitude, wanted) = map(compress, map(as_planes, (out, wanted)))
    excess = out_magnitude - wanted_magnitude
    magnitude_error = jnp.where(excess > 0, excess_weight, 1.0) * excess**2
    return jnp.mean(0.7 * magnitude_error + 0.3 * (out - wanted).power(), axis)


def dropout_error(
    out: Any, wanted: Any, talking: Bool[Array, "frames scenes"], frames: int, floor: Any
) -> Array:
    """How much of the talk is missing from whole segments, whatever its level.

    To the errors of single bins, a quiet word that is lost whole costs next to nothing.
    """
    voice = _power(wanted)

    def pooled(power: Float[Array, "frames *bins"]) -> Float[Array, "segments scenes"]:
        return _segments(power.reshape(*talking.shape, -1).mean(axis=-1) * talking, frames) + floor

    kept = pooled(jnp.minimum(_power(out), voice)) / pooled(voice)
    return jnp.mean((1 - kept**0.15) ** 2)


def log_power(out: Any, floor: Any = 1e-6) -> Array:
    """Meta-AF's: the log of each scene's mean squared output. It needs no clean signal."""
    return jnp.mean(jnp.log(_power(out).mean(axis=(0, -1)) + floor))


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


def own_response(config: ConfigDict) -> list[float] | None:
    """What a user's loss makes of a seeded probe. Stored results know their loss by it."""
    if not registered("loss", config.name):
        return None
    out, near, filtered = (Planes(*jnp.asarray(x)) for x in seeded(3, 2, 16, 8))
    offered = {"filtered": filtered, "talking": near.re > 0, "power": jnp.float32(0.5)}
    try:
        return [float(own_loss(out.scale(x), near, config, **offered)) for x in (0.1, 1.0)]
    except (TypeError, ValueError):  # it needs the shapes of a real batch
        return None
