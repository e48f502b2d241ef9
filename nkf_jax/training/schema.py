"""Every key of a training config. docs/training.md explains them.

A value is the key's default, and a type marks a key that must be given. A new key's default must
behave as before, or `weights/migrate.py` must give stored runs one that does.
"""

import inspect
import os
import types
from collections.abc import Mapping
from typing import Any

from flax.traverse_util import flatten_dict, unflatten_dict
from ml_collections import ConfigDict

from nkf_jax.data import noisy, simulator
from nkf_jax.errors import InputError, unknown_key
from nkf_jax.filters.learned_kalman.settings import resolve
from nkf_jax.filters.lookup import own_settings
from nkf_jax.filters.registry import BUILT_IN, registered
from nkf_jax.pipeline.policy import policy_of
from nkf_jax.runtime.part_names import DENOISER, DETECTOR, ISOLATOR
from nkf_jax.weights import migrate

FREE_KEYS = (
    "steps", "distributed", "backend", "after_training", "data.workers", "data.cache_megabytes",
    "validation.keeps", "blend", "data.root", "phases", "phase",
)  # fmt: skip
"""What may differ when a run resumes."""


def _keys(section: str, rule: Any, names: Any) -> dict[str, Any]:
    return {f"{section}.{x}": rule for x in (names.split() if isinstance(names, str) else names)}


_COMMON = {
    "task": "echo", "seed": 0, "steps": int, "backend": "auto", "quick_compile": False,
    "log_every": 100, "checkpoint_every": 500, "scenes": "", "phases": (),
    "init_from": "", "init_strict": True, "blend.model": "", "blend.share": 0.0,
    "distributed.enabled": False, "distributed.coordinator": "", "distributed.processes": 0,
    "distributed.process": -1,
    "data.root": "", "data.speech": "", "data.seed": -1,
    "data.voices": "", "data.voices_share": 0.0, "data.validation_share": 0.1,
    "data.recorded.folder": "", "data.recorded.share": 0.5,
    "data.workers": 0, "data.cache_megabytes": 2000.0, "data.reuse": int, "data.pool": int,
    "data.linear.room_samples": int, "data.linear.unit_norm_rooms": bool,
    **_keys("data.linear", tuple, "rooms level_db echo_db ser_db near_share change_position"),
    **_keys("data.linear", float, "double_talk path_change"),
    "data.device.share": 0.0, "data.device.room_samples": int, "data.device.max_delay_ms": float,
    "data.device.sounds": str | None, **_keys("data.device", str, "music noise measured_rooms"),
    **_keys("data.device", tuple, "rooms ref_db ser_db noise_db far_noise_db"),
    **_keys("data.device.chance", float | None, simulator.EFFECTS),
    "data.live.share": 0.0, "data.live.tracked": 0.0,
    **_keys("data.live", float, "first_verdict late_verdict jump wrong_delay"),
    **_keys("curriculum", tuple, "start seconds scenes loss_power"),
    "loss.name": str, "loss.segment_frames": int | None,
    **_keys("loss", float | None, "floor compression suppressed_weight"),
    "optimizer.name": str, "optimizer.warmup_steps": int, "optimizer.decay_steps": 0,
    **_keys("optimizer", float, "learning_rate final_share clip_norm state_gradient_limit"),
    "optimizer.stop_gradients": True, "optimizer.weight_decay": 0.0, "optimizer.average_steps": 0,
    "optimizer.updates_per_step": 1,
    "validation.every": int, "validation.scenes": int, "validation.seconds": float,
    "validation.keeps": "best",
}  # fmt: skip
_BEHIND = _COMMON | {
    "data.canceller": str, "data.noisy.room_samples": int,
    **_keys("data.noisy", float, "echo_share least_range_db"),
    **_keys("data.noisy", tuple, "snr_db quiet_snr_db"),
    **_keys("data.noisy.kinds", float, noisy.KINDS),
    **_keys("data.noisy.chance", float | None, noisy.EFFECTS),
}  # fmt: skip
_DENOISING = _BEHIND | {
    **_keys("loss", float | None, "noise_weight lone_noise_weight dropout_weight"),
    "loss.scene_power": 1.0, "loss.window": 0, "loss.voice_weight": 0.0,
}  # fmt: skip
PART_BY_TASK = {"echo": "", "noise": DENOISER, "isolation": ISOLATOR, "voice": DETECTOR}
_BY_TASK = {
    "echo": _COMMON | {
        "data.low_bin_bias": float, "data.stereo.start": 0, "data.stereo.every": 0,
        "noise_start.share": 0.0, "noise_start.scale": 0.3, "validation.headset": True,
        **_keys("curriculum", tuple, "bins headset_share"),
        **_keys("loss", float | None, "echo_weight lone_echo_weight"),
        **_keys("loss", float | None, "filtered_weight headset_weight dropout_weight"),
    },
    "noise": _DENOISING, "isolation": _DENOISING, "voice": _BEHIND,
}  # fmt: skip
_ALSO_FITS = {float: int, bool: int, float | None: int}


def keys_of(task: Any) -> dict[str, Any]:
    if task not in list(_BY_TASK):
        raise InputError(f"config: task must be one of {', '.join(_BY_TASK)}, not {task!r}")
    return _BY_TASK[task]


def with_tuples(value: Any) -> Any:
    """A config's values, however JSON or a user gave them."""
    if isinstance(value, Mapping | ConfigDict):
        return {key: with_tuples(x) for key, x in value.items()}
    if isinstance(value, list | tuple):
        return tuple(map(with_tuples, value))
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def filled(schema: Mapping[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """Refuses a key that the schema lacks, and gives the others their defaults."""
    given = flatten_dict(with_tuples(settings), sep=".")
    for key in sorted(given.keys() - schema.keys()):
        raise InputError(f"config: {unknown_key(key, schema)}")
    defaults = {k: x for k, x in schema.items() if not isinstance(x, type | types.UnionType)}
    flat = defaults | given
    for key, rule in schema.items():
        kind = type(rule) if key in defaults else rule
        is_off = key not in flat and flat.get(f"{key.rpartition('.')[0]}.share") == 0
        if not (is_off or isinstance(flat.get(key), kind | _ALSO_FITS.get(kind, kind))):
            problem = f"cannot be {flat[key]!r:.40}" if key in flat else "is missing"
            raise InputError(f"config: {key} {problem}")
    return unflatten_dict(flat, sep=".")


def explicit(model: dict[str, Any]) -> dict[str, Any]:
    """The learned filter's defaults move with each release, so what is stored has them all."""
    if model.get("filter") != "learned_kalman":
        return model
    policy, own = policy_of(model)._asdict(), resolve(**own_settings(model))._asdict()
    own = {key: x for key, x in own.items() if x is not None}
    return {"window": 1024, "hop": 256} | model | own | {"pipeline": policy}


def completed(config: Any) -> ConfigDict:
    """A model's own keys are checked by its filter, and a user's loss names its own."""
    given = with_tuples(config)
    settings = with_tuples(migrate.run(given))
    sections = {name: settings.pop(name, {}) for name in ("model", "after_training", "phase")}
    schema = keys_of(settings.get("task", "echo"))
    if (name := (loss := settings.get("loss", {})).get("name")) not in BUILT_IN["loss"]:
        own = inspect.signature(found).parameters if (found := registered("loss", name)) else loss
        schema = _keys("loss", object, own) | schema
    if migrate.is_earlier(given):
        settings = migrate.without_idle_keys(settings, schema)
    return ConfigDict(filled(schema, settings) | sections | {"model": explicit(sections["model"])})


def comparable(config: Any) -> dict[str, Any]:
    """Equal for two configs that train alike: a stage that repeats the one before is none."""
    settings = completed(config).to_dict()
    columns = settings["curriculum"]
    rows = list(zip(*(x for name, x in columns.items() if name != "start"), strict=False))
    new = [n for n, row in enumerate(rows) if not n or row != rows[n - 1]]
    return settings | {"curriculum": {k: [x[n] for n in new] for k, x in columns.items()}}
