"""Keys that a training config may leave out, and what they then are."""

import os
from collections.abc import Mapping
from typing import Any

from flax import traverse_util
from ml_collections import ConfigDict

from nkf_jax.files.workdirs import plain
from nkf_jax.filters.lookup import DENOISER, canonical

FREE_KEYS = (
    "steps", "distributed", "backend", "after_training", "config_version", "data.workers",
    "data.cache_megabytes", "validation.keeps", "blend",
)  # fmt: skip
"""What may differ when a run resumes."""

_OPTIONAL = {
    "backend": "jax",
    "init_from": "",
    "init_strict": True,
    "blend.model": "",
    "blend.share": 0.0,
    "scenes": "",
    "quick_compile": False,
    "data.workers": 0,
    "data.cache_megabytes": 2000,
    "data.recorded.folder": "",
    "data.recorded.share": 0.5,
    "optimizer.stop_gradients": True,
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
    "validation.keeps": "best",
}


def with_defaults(settings: Mapping[str, Any]) -> dict[str, Any]:
    flat = _OPTIONAL | traverse_util.flatten_dict(dict(settings), sep=".")
    flat = {key: str(x) if isinstance(x, os.PathLike) else x for key, x in flat.items()}
    flat.setdefault("curriculum.headset_share", [0.0] * len(flat.get("curriculum.start", ())))
    # The first release told its two losses apart by their keys.
    flat.setdefault("loss.name", "suppression" if "loss.compression" in flat else "echo")
    if flat["loss.name"] == "suppression":
        flat.setdefault("loss.lone_echo_weight", flat.get("loss.echo_weight"))
    whole = traverse_util.unflatten_dict(flat, sep=".")
    return whole | {"model": canonical(whole.get("model", {}))}


def completed(config: ConfigDict) -> ConfigDict:
    return ConfigDict(with_defaults(config.to_dict()))


def denoises(config: ConfigDict) -> bool:
    return bool(config.model.filter == DENOISER)


def exported_model(config: ConfigDict) -> dict[str, Any]:
    """The model's settings as its weights file holds them."""
    settings = plain(config)
    return canonical(settings["model"]) | settings.get("after_training", {})
