"""The canceller on whose output a denoiser trains."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from nkf_jax.backends.c.compiler import can_build
from nkf_jax.backends.c.training_ffi import SCANS
from nkf_jax.backends.jax.lanes import in_lanes
from nkf_jax.dsp.planes import Planes
from nkf_jax.dsp.stft import stft
from nkf_jax.filters.lookup import make_layout
from nkf_jax.filters.protocol import Cues, Frame
from nkf_jax.pipeline.chain import make_chain
from nkf_jax.weights.load import load_model

Samples = Float[np.ndarray, " samples"]


@functools.cache
def _canceller(name: str) -> Callable[..., Planes]:
    model = load_model(name)
    layout = make_layout(model.config)._replace(over_bins=in_lanes)
    filter_ = make_chain(model.config, layout, suppress=True)

    scan, cpu = SCANS["native" if can_build() else "jax"], jax.local_devices(backend="cpu")[0]

    @functools.partial(jax.jit, static_argnums=0)
    def run(has_echo: bool, params: Any, ref: Array, mic: Array, cues: Cues) -> Planes:
        played, heard = (stft(x, layout.window, layout.hop) for x in (ref, mic))
        if not has_echo:
            return heard
        return scan(filter_, params, filter_.init(), Frame(played, heard, cues))[1].out

    params = jax.device_put(model.params, cpu)
    return lambda ref, mic, cues: run(bool(ref.any()), params, ref, mic, cues)


def cancelled(name: str, ref: Samples, mic: Samples, cues: Cues) -> Planes:
    """The spectra of the model's output, shaped (frames, bins): the very frames that it made."""
    return _canceller(name)(ref, mic, cues)
