"""Runs a model on validation scenes as a stream does, with its weights as an argument."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array
from ml_collections import ConfigDict

from nkf_jax.backends.c.training_ffi import SCANS
from nkf_jax.backends.jax.lanes import in_lanes
from nkf_jax.data.scenes import Scene
from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.data.tracked import live_estimates
from nkf_jax.filters.lookup import ModelConfig, make_layout
from nkf_jax.filters.protocol import Params
from nkf_jax.pipeline.units import Input, clean_unit
from nkf_jax.runtime.arguments import check_denoising
from nkf_jax.runtime.controls import ESTIMATE_SIZE, Meters, least_gain
from nkf_jax.runtime.part_names import ISOLATOR

_DELAY_SECONDS = 0.1
"""Of the echo, where a run trains for live calls. Otherwise the delay is fixed."""


def streams(
    config: ConfigDict, model: ModelConfig, scenes: list[Scene], backend: str
) -> tuple[Callable[[Params, Input], tuple[Array, Array]], Input]:
    """A function that gives each scene's output and voice probabilities, and its input."""
    rows, samples = np.atleast_2d(scenes[0].ref).shape
    layout = make_layout(model, ref_channels=rows)._replace(over_bins=in_lanes)
    unit, hop = clean_unit(model, layout, True), layout.hop
    delay = round(_DELAY_SECONDS * SCENE_RATE / hop) * hop if config.data.live.share else 0
    hops = -(-(delay + samples + layout.lag) // hop)
    limit_db = check_denoising(True, ISOLATOR in model).limit_db

    def given(scene: Scene) -> Input:
        signals = np.zeros((rows + 1, hops * hop), np.float32)
        signals[:-1, :samples], signals[-1, delay : delay + samples] = scene.ref, scene.mic
        estimates = live_estimates(signals, hop) if delay else np.zeros((hops, ESTIMATE_SIZE + 1))
        controls = np.c_[estimates, np.tile([hop, least_gain(limit_db)], (hops, 1))]
        return Input._make([signals.reshape(-1, hops, hop).swapaxes(0, 1), np.float32(controls)])

    def run(params: Params, every: Input) -> tuple[Array, Array]:
        def one(frames: Input) -> tuple[Array, Array]:
            results = SCANS[backend](unit, params, unit.init(), frames)[1]
            voice = Meters(*results[delay // hop :, hop:].T).voice_probability
            return results[:, :hop].ravel()[delay + layout.lag :][:samples], voice

        return jax.lax.map(one, every) if jax.default_backend() == "cpu" else jax.vmap(one)(every)

    return run, jax.tree.map(lambda *x: np.stack(x), *map(given, scenes))
