"""Refuses a config that cannot train, before anything is written."""

import functools
import operator

import jax
from ml_collections import ConfigDict

from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.errors import InputError
from nkf_jax.filters.lookup import make_filter, make_layout
from nkf_jax.training.batches import Stage, stages
from nkf_jax.training.defaults import exported_model
from nkf_jax.training.losses import LOSSES
from nkf_jax.training.step import SCANS
from nkf_jax.weights.limits import check_sizes

_POSITIVE = (
    "steps", "log_every", "checkpoint_every", "data.reuse", "data.pool", "data.low_bin_bias",
    "data.linear.room_samples", "optimizer.updates_per_step", "loss.floor",
    "optimizer.learning_rate", "optimizer.clip_norm", "validation.every",
    "validation.scenes", "validation.seconds",
)  # fmt: skip


def check_config(config: ConfigDict) -> None:
    for key in _POSITIVE:
        value = functools.reduce(operator.getitem, key.split("."), config)
        if not value > 0:
            raise InputError(f"{key} must be above 0, not {value}")
    for key, value in (
        ("seed", config.seed),
        ("optimizer.average_steps", config.optimizer.average_steps),
    ):
        if value < 0:
            raise InputError(f"{key} must not be negative, not {value}")
    if not 0 <= config.optimizer.warmup_steps < config.optimizer.decay_steps:
        raise InputError("optimizer.warmup_steps must be from 0 to under optimizer.decay_steps")
    if config.backend not in ("auto", *SCANS):
        raise InputError(f"backend must be auto, native or jax, not {config.backend!r}")
    if config.loss.name not in LOSSES:
        raise InputError(f"loss.name must be one of {', '.join(LOSSES)}, not {config.loss.name!r}")
    if config.loss.get("segment_frames", 1) < 1:
        raise InputError(f"loss.segment_frames must be above 0, not {config.loss.segment_frames}")
    if trained := set(config.get("after_training", ())) & set(config.model):
        raise InputError(f"after_training: {min(trained)} is already set in model")
    check_sizes(model := exported_model(config))
    layout = make_layout(model)
    make_filter(model, layout)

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
