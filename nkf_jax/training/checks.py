"""Refuses a config that cannot train, before anything is written."""

import difflib
import inspect
import warnings
from typing import Any

import jax
from flax import traverse_util
from ml_collections import ConfigDict

from nkf_jax.backends.c.training_ffi import SCANS
from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.errors import InputError
from nkf_jax.files.workdirs import is_free
from nkf_jax.filters.lookup import make_filter, make_layout
from nkf_jax.filters.registry import registered
from nkf_jax.training.batches import Stage, stages
from nkf_jax.training.defaults import completed, denoises, exported_model
from nkf_jax.training.losses import find_loss
from nkf_jax.training.recipes import RECIPES, as_config
from nkf_jax.training.versions import KEY
from nkf_jax.weights.limits import check_sizes
from nkf_jax.weights.load import load_model

_POSITIVE = (
    "steps", "log_every", "checkpoint_every", "data.reuse", "data.pool", "data.low_bin_bias",
    "data.linear.room_samples", "optimizer.updates_per_step", "loss.floor",
    "optimizer.learning_rate", "optimizer.clip_norm", "validation.every",
    "validation.scenes", "validation.seconds",
)  # fmt: skip
_MAY_BE_UNUSED = "loss", "noise_start", "data.linear", "distributed"


def _flat(config: ConfigDict) -> dict[str, Any]:
    return traverse_util.flatten_dict(completed(config).to_dict(), sep=".")


def _check_keys(config: ConfigDict) -> None:
    """A key is known if a shipped recipe has it. The model's are checked by its filter."""
    recipes = [_flat(as_config(name)) for name in RECIPES if name != "adapt"]
    known, given = {KEY, *(key for recipe in recipes for key in recipe)}, _flat(config)
    if own_loss := registered("loss", config.loss.name):
        known |= {f"loss.{name}" for name in inspect.signature(own_loss).parameters}
    for key in given:
        if key not in known and not is_free(key, ("model", "after_training")):
            (nearest,) = difflib.get_close_matches(key, known, 1, 0)
            message = f"the config key {key} is unknown, and has no effect: did you mean {nearest}?"
            warnings.warn(message, stacklevel=3)
    needed = set(recipes[0]).intersection(*recipes) - set(given)
    if needed := {key for key in needed if not is_free(key, _MAY_BE_UNUSED)}:
        raise InputError(f"the config has no {min(needed)}")


def _check_denoiser(config: ConfigDict) -> None:
    if "canceller" not in config.data:
        raise InputError("the config has no data.canceller, on whose output a denoiser trains")
    canceller, model = load_model(config.data.canceller).config, config.model
    frames = canceller.get("window"), canceller["hop"]
    if frames != (model.window, model.hop) or 2 * model.get("bins", 0) != model.window:
        raise InputError(
            f"model: a denoiser needs the window and hop of data.canceller, {frames}, "
            "and half as many bins"
        )


def check_config(config: ConfigDict) -> None:
    _check_keys(config)
    settings = _flat(config)
    for key in _POSITIVE:
        if not settings.get(key, 1) > 0:
            raise InputError(f"{key} must be above 0, not {settings[key]}")
    for key, value in (
        ("seed", config.seed),
        ("data.workers", config.data.workers),
        ("data.cache_megabytes", config.data.cache_megabytes),
        ("optimizer.average_steps", config.optimizer.average_steps),
    ):
        if value < 0:
            raise InputError(f"{key} must not be negative, not {value}")
    if not 0 <= config.optimizer.warmup_steps < config.optimizer.decay_steps:
        raise InputError("optimizer.warmup_steps must be from 0 to under optimizer.decay_steps")
    if config.backend not in ("auto", *SCANS):
        raise InputError(f"backend must be auto, native or jax, not {config.backend!r}")
    if config.validation.keeps not in ("best", "last"):
        raise InputError(f"validation.keeps must be best or last, not {config.validation.keeps!r}")
    find_loss(config.loss.name)
    for key in ("data.recorded.share", "blend.share"):
        if not 0 <= settings[key] <= 1:
            raise InputError(f"{key} must be from 0 to 1, not {settings[key]}")
    if config.loss.get("segment_frames", 1) < 1:
        raise InputError(f"loss.segment_frames must be above 0, not {config.loss.segment_frames}")
    if trained := set(config.get("after_training", ())) & set(config.model):
        raise InputError(f"after_training: {min(trained)} is already set in model")
    check_sizes(model := exported_model(config))
    layout = make_layout(model)
    make_filter(model, layout)
    if denoises(config):
        _check_denoiser(config)

    starts = list(config.curriculum.start)
    if any(len(config.curriculum[name]) != len(starts) for name in Stage._fields):
        raise InputError("curriculum: every field needs one value for each stage")
    if starts[:1] != [0] or starts != sorted(set(starts)):
        raise InputError(f"curriculum.start must rise from 0, not {starts}")
    for stage in stages(config):
        if stage.scenes < 1 or stage.scenes % jax.device_count():
            raise InputError(
                f"curriculum.scenes: {stage.scenes} cannot be split over "
                f"{jax.device_count()} devices"
            )
        if stage.seconds * SCENE_RATE < max(
            layout.window, layout.hop * config.optimizer.updates_per_step
        ):
            raise InputError(f"curriculum.seconds: {stage.seconds} is too short for the frames")
        if not 0 <= stage.headset_share <= 1:
            raise InputError(f"curriculum.headset_share: {stage.headset_share} is not from 0 to 1")
        if stage.bins < 0 or stage.loss_power <= 0:
            raise InputError("curriculum: bins must be 0 or more, and loss_power above 0")
