"""Brings what earlier releases stored up to date. No other file knows of them."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

from flax.traverse_util import flatten_dict, unflatten_dict

VERSION_KEY, CONFIG_VERSION = "config_version", 4
"""A stored config says which release 0.n wrote it. The first two did not."""

_FIRST = {
    "taps": 5, "tail_taps": 4, "tail_spacing": 2, "ref_channels": 1, "highest_hertz": 0.0,
    "scales_memories": False, "groups": [], "treble_taps": 4, "width": 16, "hidden": 20, "head": 8,
    "context": "feedback", "bands": 8, "band_hidden": 32, "spectrum_hidden": 64,
    "pause_frames": 512.0, "pause_depth": 1e-3, "loudest_prediction": 20.0, "floor_rise": 1.012,
    "cautious_gain": 1.0, "gated_frames": 12.0, "keeps_background": True, "settling_frames": 30.0,
    "floor_lift": 1.0, "masking_threshold": 0.0, "lenience": 0.0, "contrast_db": 0.0,
    "mute_depth": 0.0, "mute_release": 10.0,
    "offset_removed": False, "rest_after_seconds": 0.0,
}  # fmt: skip
_SECOND = _FIRST | {
    "ref_channels": 2, "highest_hertz": 20000.0, "scales_memories": True, "hidden": 16, "head": 12,
    "context": "bands", "bands": 24, "cautious_gain": 0.003, "mute_depth": 2e-3,
}  # fmt: skip
_POLICY = {"offset_removed": True, "rest_after_seconds": 1.0}
_NOW_THE_TRACKERS = "notices_loudspeaker_mute"
_THIRD = (
    _SECOND | _POLICY | {"groups": [[1000, 1], [2000, 2], [4000, 4], [8000, 8]], "mute_depth": 1e-6}
)
_GENERATIONS = {1: _FIRST, 2: _SECOND, 3: _THIRD}
_FIRST_GENERATION_NAMED = {"learned_kalman": 1, "live_kalman": 2}

_LEFT_OUT = {
    "backend": "jax", "init_from": "", "init_strict": True, "blend.model": "", "blend.share": 0.0,
    "scenes": "", "quick_compile": False, "data.workers": 0, "data.cache_megabytes": 2000,
    "data.recorded.folder": "", "data.recorded.share": 0.5, "data.voices": "",
    "data.voices_share": 0.0, "data.device.share": 0.0, "data.live.share": 0.0,
    "data.stereo.start": 0, "data.stereo.every": 0, "optimizer.stop_gradients": True,
    "optimizer.weight_decay": 0.0, "optimizer.average_steps": 0, "optimizer.updates_per_step": 1,
    "validation.headset": True, "validation.keeps": "best",
}  # fmt: skip
"""Keys that a config could leave out up to 0.3, and what they then were."""
_NOTHING_TO_A_DENOISER = (
    "model.filter", "model.limit_db", "curriculum.bins", "curriculum.headset_share", "noise_start.",
    "data.low_bin_bias", "data.stereo.", "validation.headset",
)  # fmt: skip


def _with_policy_apart(settings: Mapping[str, Any]) -> dict[str, Any]:
    policy = {key: x for key, x in settings.items() if key in _POLICY}
    others = {key: x for key, x in settings.items() if key not in (*_POLICY, _NOW_THE_TRACKERS)}
    return others | ({"pipeline": policy} if policy else {})


def model(config: dict[str, Any], format_version: int) -> dict[str, Any]:
    """Format 1 named a generation of the learned filter, in place of its settings."""
    if format_version > 1:
        return config
    config = dict(config)
    if "denoiser" in config:
        config["denoiser"] = {k: x for k, x in config["denoiser"].items() if k != "limit_db"}
    if named := _FIRST_GENERATION_NAMED.get(config.get("filter", "")):
        preset = _GENERATIONS[config.pop("generation", named)]
        return _with_policy_apart(preset | config | {"filter": "learned_kalman"})
    return config


def _as_in_release_3(config: Mapping[str, Any]) -> dict[str, Any]:
    flat = _LEFT_OUT | flatten_dict(dict(config), sep=".")
    flat.pop(VERSION_KEY, None)
    flat.setdefault("curriculum.headset_share", [0.0] * len(flat.get("curriculum.start", ())))
    flat.setdefault("loss.name", "suppression" if "loss.compression" in flat else "echo")
    if flat["loss.name"] == "suppression":
        flat.setdefault("loss.lone_echo_weight", flat.get("loss.echo_weight"))
    if named := _FIRST_GENERATION_NAMED.get(flat.get("model.filter")):
        flat = {"model.generation": named, **flat, "model.filter": "learned_kalman"}
    return flat


def stored(config: Mapping[str, Any]) -> dict[str, Any]:
    """A config from a file. That of a training is marked with its version."""
    if "base" in config:
        return {**config, "base": stored(config["base"])}
    return {VERSION_KEY: 1, **config} if "model" in config else dict(config)


def is_earlier(config: Mapping[str, Any]) -> bool:
    return bool(config.get(VERSION_KEY, CONFIG_VERSION) < CONFIG_VERSION)


def parent(config: Mapping[str, Any], key: str, name: Any) -> Any:
    """What a name meant to the run or the sweep of this config. 0.3 kept no copy of the model."""
    own = stored(config.get("base", config))
    is_its_own = is_earlier(own) and (
        "base" in config or flatten_dict(own, sep=".").get(key) == name
    )
    return f"{name}-3" if is_its_own and name in ("default", "realtime") else name


def without_idle_keys(config: Mapping[str, Any], known: Mapping[str, Any]) -> dict[str, Any]:
    """Up to 0.3, a mistyped key was stored, and had no effect."""
    flat = flatten_dict(dict(config), sep=".")
    return unflatten_dict({key: x for key, x in flat.items() if key in known}, sep=".")


def run(config: Mapping[str, Any]) -> dict[str, Any]:
    """A training config, without that mark."""
    if not is_earlier(config):
        return {key: x for key, x in config.items() if key != VERSION_KEY}
    flat = _as_in_release_3(config)
    if flat.get("model.filter") == "denoiser":
        flat = {"task": "noise"} | {
            key.replace("echo_weight", "noise_weight"): x
            for key, x in flat.items()
            if not key.startswith(_NOTHING_TO_A_DENOISER)
        }
    whole = unflatten_dict(flat, sep=".")
    after = _with_policy_apart(whole.get("after_training", {}))
    return whole | {"model": model(whole.get("model", {}), 1), "after_training": after}


def study_settings(attributes: Mapping[str, Any], sweep: dict[str, Any]) -> dict[str, Any] | None:
    """The config in a `--storage`. 0.3 kept only a digest, which tells whether it is `sweep`."""
    if "settings" in attributes or "config" not in attributes:
        return attributes.get("settings", sweep)
    base = {key: x for key, x in _as_in_release_3(sweep["base"]).items() if key != "task"}
    text = json.dumps({**sweep, "base": unflatten_dict(base, sep=".")}, sort_keys=True)
    return sweep if attributes["config"] == hashlib.sha256(text.encode()).hexdigest() else None
