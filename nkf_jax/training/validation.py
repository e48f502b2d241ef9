"""Scores parameters on fixed scenes from speakers that training never hears."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from ml_collections import ConfigDict

from nkf_jax.compilation import compiler_options
from nkf_jax.data.sampler import Sampler
from nkf_jax.data.scenes import stack_scenes
from nkf_jax.dsp.erle import erle
from nkf_jax.filters.pipeline import run_whole
from nkf_jax.filters.protocol import BASE_RATE, Params, make_layout
from nkf_jax.training.batches import Batch, sample_bins, stages, validation_scenes
from nkf_jax.training.step import batch_loss

LOSS_BINS = 128


def make_validator(config: ConfigDict, sampler: Sampler) -> Callable[[Params], dict[str, float]]:
    """The loss is that of the curriculum's last stage. ERLE is that of the whole pipeline."""
    scenes = validation_scenes(sampler, config.validation.scenes, config.validation.seconds)
    total_bins = make_layout(config.model.to_dict()).bins
    bins = sample_bins(
        np.random.default_rng(0), len(scenes), LOSS_BINS, total_bins, config.data.low_bin_bias
    )
    last = stages(config)[-1]
    headset = np.arange(len(scenes)) < round(last.headset_share * len(scenes))
    batch = Batch(stack_scenes(scenes), bins, headset, np.asarray(last.loss_power, np.float32))
    compile_ = functools.partial(jax.jit, compiler_options=compiler_options(config.quick_compile))
    loss = compile_(functools.partial(batch_loss, config))
    cancel = compile_(functools.partial(run_whole, config.model.to_dict(), BASE_RATE, True))

    def validate(params: Params) -> dict[str, float]:
        scores = [
            erle(
                np.asarray(scene.echo),
                np.asarray(cancel(params, scene.ref, scene.mic)) - scene.near,
            )
            for scene in scenes
            if scene.echo.any()
        ]
        return {
            "validation_loss": float(loss(params, batch)),
            "validation_erle": float(np.mean(scores)) if scores else float("nan"),
        }

    return validate
