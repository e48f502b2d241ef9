"""Refuses values that cannot train, before anything is written."""

import jax
from flax import traverse_util
from ml_collections import ConfigDict

from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.errors import InputError
from nkf_jax.filters.lookup import takes
from nkf_jax.filters.registry import find
from nkf_jax.runtime.arguments import check_backend
from nkf_jax.training import losses
from nkf_jax.weights.limits import check_sizes

_POSITIVE = (
    "steps", "log_every", "checkpoint_every", "data.reuse", "data.pool", "data.low_bin_bias",
    "data.linear.room_samples", "optimizer.updates_per_step", "loss.floor", "loss.segment_frames",
    "optimizer.learning_rate", "optimizer.clip_norm", "validation.every", "validation.scenes",
    "validation.seconds", "curriculum.scenes", "curriculum.loss_power",
)  # fmt: skip
_NOT_NEGATIVE = (
    "seed", "data.workers", "data.cache_megabytes", "optimizer.average_steps", "curriculum.bins",
)  # fmt: skip
_RANGES = (
    (_POSITIVE, "above 0", lambda x: x > 0),
    (_NOT_NEGATIVE, "0 or more", lambda x: x >= 0),
    (
        ("data.recorded.share", "blend.share", "curriculum.headset_share"),
        "from 0 to 1",
        lambda x: 0 <= x <= 1,
    ),
    (("validation.keeps",), "best or last", lambda x: x in ("best", "last")),
)


def check_config(config: ConfigDict) -> None:
    settings = traverse_util.flatten_dict(config.to_dict(), sep=".")
    for keys, rule, holds in _RANGES:
        for key, value in ((key, settings[key]) for key in keys if key in settings):
            if not all(map(holds, value if isinstance(value, tuple) else [value])):
                raise InputError(f"{key} must be {rule}, not {value!r}")
    if not 0 <= config.optimizer.warmup_steps < (config.optimizer.decay_steps or float("inf")):
        raise InputError("optimizer.warmup_steps must be from 0 to under optimizer.decay_steps")
    check_backend(config.backend)
    loss = find("loss", config.loss.name, losses.KEYS[config.task])
    needed = ["model.hop", *["model.filter"] * (config.task == "echo")]
    for key in needed + ([] if callable(loss) else [f"loss.{name}" for name in loss]):
        if key not in settings:
            raise InputError(f"config: {key} is missing")
    check_sizes(config.model.to_dict())

    curriculum, starts, hop = config.curriculum, list(config.curriculum.start), config.model.hop
    if any(len(column) != len(starts) for column in curriculum.values()):
        raise InputError(
            f"curriculum: every field needs one value for each of {len(starts)} stages"
        )
    if starts[:1] != [0] or starts != sorted(set(starts)):
        raise InputError(f"curriculum.start must rise from 0, not {starts}")
    if jax.process_count() > 1 and any(
        x % (devices := jax.device_count()) for x in curriculum.scenes
    ):
        raise InputError(
            f"curriculum.scenes: {curriculum.scenes} cannot be split over {devices} devices"
        )
    has_array = config.task == "echo" and takes(config.model.to_dict()).mic_channels > 1
    if has_array and (not config.scenes or config.data.live.share or any(curriculum.headset_share)):
        raise InputError(
            "model.mic_channels: several microphones need scenes of your own, "
            "and 0 for data.live.share and curriculum.headset_share"
        )
    least = max(config.model.get("window", hop), hop * config.optimizer.updates_per_step)
    if own := config.loss.get("window", 0):
        if own < 128 or own % 2:
            raise InputError(f"loss.window must be 0, or even and 128 or more, not {own}")
        least = (config.model.get("window", hop) + own) * config.optimizer.updates_per_step
    if min(curriculum.seconds) * SCENE_RATE < least:
        raise InputError(
            f"curriculum.seconds: {min(curriculum.seconds)} is too short for the frames"
        )
