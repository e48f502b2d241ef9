"""Runs a model on validation scenes as a stream does, with its weights as an argument."""

import functools
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jaxtyping import Array, Float
from ml_collections import ConfigDict

from nkf_jax.backends.c.training_ffi import SCANS
from nkf_jax.backends.jax.lanes import in_lanes
from nkf_jax.backends.jax.xla import compiler_options
from nkf_jax.data.scenes import Scene
from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.data.tracked import live_estimates
from nkf_jax.files.samples import Signal
from nkf_jax.filters.lookup import ModelConfig, make_layout
from nkf_jax.filters.protocol import Params
from nkf_jax.pipeline.units import Input, clean_unit
from nkf_jax.runtime.arguments import check_denoising
from nkf_jax.runtime.controls import ESTIMATE_SIZE, Meters, least_gain
from nkf_jax.runtime.parts import ISOLATOR

_DELAY_SECONDS = 0.1
"""Of the echo, where a run trains for live calls. Otherwise the delay is fixed."""


def streams(
    config: ConfigDict, model: ModelConfig, scenes: list[Scene], backend: str
) -> Callable[[Params], Iterator[tuple[Signal, Meters]]]:
    """The function gives each scene's output, and its meters in each hop."""
    layout = make_layout(model)._replace(over_bins=in_lanes)
    unit, hop, samples = clean_unit(model, layout, True), layout.hop, len(scenes[0].echo)
    delay = round(_DELAY_SECONDS * SCENE_RATE / hop) * hop if config.data.live.share else 0
    hops = -(-(delay + samples + layout.lag) // hop)

    limit_db = check_denoising(True, ISOLATOR in model).limit_db

    def given(scene: Scene) -> Input:
        signals = np.zeros((2, hops * hop), np.float32)
        signals[0, :samples], signals[1, delay : delay + samples] = scene.ref, scene.mic
        estimates = live_estimates(signals, hop) if delay else np.zeros((hops, ESTIMATE_SIZE + 1))
        controls = np.c_[estimates, np.tile([hop, least_gain(limit_db)], (hops, 1))]
        return Input._make([signals.reshape(2, hops, hop).swapaxes(0, 1), np.float32(controls)])

    @functools.partial(jax.jit, compiler_options=compiler_options(config.quick_compile))
    def run(params: Params, frames: Input) -> Float[Array, "hops outputs"]:
        return SCANS[backend](unit, params, unit.init(), frames)[1]

    inputs = [given(scene) for scene in scenes]

    def outputs(params: Params) -> Iterator[tuple[Signal, Meters]]:
        for frames in inputs:
            sound, meters = np.hsplit(np.asarray(run(params, frames)), [hop])
            yield sound.ravel()[delay + layout.lag :][:samples], Meters(*meters[delay // hop :].T)

    return outputs
