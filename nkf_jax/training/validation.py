"""Scores parameters on fixed scenes from speakers that training never hears."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from ml_collections import ConfigDict

from nkf_jax.backends.c.training_ffi import SCANS
from nkf_jax.backends.jax.lanes import in_lanes
from nkf_jax.backends.jax.options import compiler_options
from nkf_jax.data.sampler import Sampler
from nkf_jax.dsp.erle import erle
from nkf_jax.filters.lookup import make_layout
from nkf_jax.filters.protocol import Params
from nkf_jax.pipeline.hop import run_whole
from nkf_jax.training.batches import (
    Batch,
    make_batch,
    sample_bins,
    stages,
    validation_scenes,
)
from nkf_jax.training.defaults import denoises
from nkf_jax.training.examples import make_example
from nkf_jax.training.losses import find_loss
from nkf_jax.training.step import batch_loss, batch_output

LOSS_BINS = 128


def _denoiser_scores(config: ConfigDict, params: Params, batch: Batch) -> dict[str, Array]:
    """Its ERLE is by how much it lowers all that is not the voice."""
    frames, output, wanted = batch_output(config, params, batch)
    before, after = (
        (x - wanted.near).power().sum(axis=(0, 1)) + 1e-9 for x in (frames.mic, output.suppressed)
    )
    loss = find_loss(config.loss.name)(output, wanted, batch.loss_power, config.loss)
    return {"validation_loss": loss, "validation_erle": jnp.mean(10 * jnp.log10(before / after))}


def make_validator(config: ConfigDict, sampler: Sampler) -> Callable[[Params], dict[str, float]]:
    """The loss is that of the curriculum's last stage. ERLE is that of the aligned pipeline."""
    scenes = validation_scenes(sampler, config.validation.scenes, config.validation.seconds)
    model = config.model.to_dict()
    layout = make_layout(model)._replace(over_bins=in_lanes)
    bins = sample_bins(
        np.random.default_rng(0), len(scenes), LOSS_BINS, model, config.data.low_bin_bias
    )
    last = stages(config)[-1]
    # One syllable lost in a headset scene can outweigh all else, so a config may leave them out.
    headsets = round(last.headset_share * len(scenes)) * config.validation.headset
    headset = np.arange(len(scenes)) < headsets
    examples = [make_example(config, scene, (number,)) for number, scene in enumerate(scenes)]
    compile_ = functools.partial(jax.jit, compiler_options=compiler_options(config.quick_compile))
    if denoises(config):
        batch = make_batch(examples, bins, headset, last.loss_power)
        scores = compile_(functools.partial(_denoiser_scores, config))
        return lambda params: {name: float(x) for name, x in scores(params, batch).items()}
    # Generated code grows with the scenes of a batch.
    size = 1 if config.backend == "native" else len(scenes)
    parts = [slice(start, start + size) for start in range(0, len(scenes), size)]
    batches = [make_batch(examples[s], bins[s], headset[s], last.loss_power) for s in parts]
    loss = compile_(functools.partial(batch_loss, config))
    cancel = compile_(functools.partial(run_whole, model, layout, True, scan=SCANS[config.backend]))

    def validate(params: Params) -> dict[str, float]:
        erles = [
            erle(scene.echo, np.asarray(cancel(params, scene.ref, scene.mic)) - scene.near)
            for scene in scenes
            if scene.echo.any()
        ]
        return {
            "validation_loss": float(np.mean([loss(params, batch) for batch in batches])),
            "validation_erle": float(np.mean(erles)) if erles else float("nan"),
        }

    return validate
