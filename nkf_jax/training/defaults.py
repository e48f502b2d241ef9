"""Keys that a training config may leave out, and what they then are."""

from collections.abc import Mapping
from typing import Any

from flax import traverse_util
from ml_collections import ConfigDict

from nkf_jax.files.workdirs import plain

_OPTIONAL = {
    "backend": "jax",
    "data.voices": "",
    "data.voices_share": 0.0,
    "data.device.share": 0.0,
    "data.live.share": 0.0,
    "data.stereo.start": 0,
    "data.stereo.every": 0,
    "optimizer.weight_decay": 0.0,
    "optimizer.average_steps": 0,
    "optimizer.updates_per_step": 1,
    "validation.headset": True,
}


def with_defaults(settings: Mapping[str, Any]) -> dict[str, Any]:
    flat = _OPTIONAL | traverse_util.flatten_dict(dict(settings), sep=".")
    # The first release told its two losses apart by their keys.
    flat.setdefault("loss.name", "suppression" if "loss.compression" in flat else "echo")
    if flat["loss.name"] == "suppression":
        flat.setdefault("loss.lone_echo_weight", flat.get("loss.echo_weight"))
    return traverse_util.unflatten_dict(flat, sep=".")


def completed(config: ConfigDict) -> ConfigDict:
    return ConfigDict(with_defaults(config.to_dict()))


def exported_model(config: ConfigDict) -> dict[str, Any]:
    """The model's settings as its weights file holds them."""
    settings = plain(config)
    return settings["model"] | settings.get("after_training", {})
