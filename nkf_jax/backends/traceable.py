"""A request's units as JAX functions, ready for either back end to trace."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nkf_jax.backends.jax.lanes import in_lanes
from nkf_jax.backends.jobs import Job, Request
from nkf_jax.errors import InputError
from nkf_jax.filters.layout import Layout
from nkf_jax.filters.lookup import make_layout, takes
from nkf_jax.filters.registry import uses_registered
from nkf_jax.pipeline.delay.geometry import make_geometry
from nkf_jax.pipeline.units import Input, clean_unit, track_unit
from nkf_jax.runtime.controls import CONTROLS
from nkf_jax.runtime.part_names import DETECTOR
from nkf_jax.runtime.program import Sizes
from nkf_jax.weights.archive import Model
from nkf_jax.weights.load import open_model
from nkf_jax.weights.probe import check_code


class Traceable(NamedTuple):
    sizes: Sizes
    init: Callable[[], Any]
    step: Callable[[Any, Input], tuple[Any, jax.Array]]
    """With the weights as constants."""
    given: Input
    """The shapes of one step's input."""


@contextlib.contextmanager
def usual_settings() -> Iterator[None]:
    """Whatever the caller has set for their own work."""
    with jax.enable_x64(False), jax.disable_jit(False), jax.numpy_dtype_promotion("standard"):
        yield


def _given(rows: int, samples: int, controls: int) -> Input:
    return Input._make(jax.ShapeDtypeStruct(s, jnp.float32) for s in ((rows, samples), (controls,)))


def open_for_one_microphone(request: Request, *parts: str) -> Model:
    if uses_registered((model := open_model(request.file, request.denoiser)).config):
        check_code(model, request.file.name)
    if takes(model.config).mic_channels > 1:
        raise InputError(f"{request.file.name} takes several microphones: run it with nkf_jax.load")
    return open_model(request.file, request.denoiser, *parts)


def traceable(job: Job) -> Traceable:
    if isinstance(job, Sizes):
        tracker = track_unit(Layout(job.sample_rate, job.window, job.hop, np.zeros(0)))
        step = functools.partial(tracker.step, {})
        return Traceable(job, tracker.init, step, _given(job.ref_channels + 1, job.block, 0))

    config, params, _ = open_for_one_microphone(job, DETECTOR)
    layout = make_layout(config, job.sample_rate, job.ref_channels)._replace(over_bins=in_lanes)
    geometry, cleaner = make_geometry(layout), clean_unit(config, layout, job.suppress)
    sizes = Sizes(
        sample_rate=job.sample_rate,
        window=layout.window,
        hop=layout.hop,
        block=geometry.block,
        longest_delay=geometry.longest_delay,
        ref_channels=layout.ref_channels,
        rehearses=int(takes(config).cues),
        most_channels=takes(config).ref_channels,
    )

    def with_weights(state: Any, given: Input) -> tuple[Any, jax.Array]:
        return cleaner.step(jax.tree.map(jnp.asarray, params), state, given)

    return Traceable(
        sizes,
        cleaner.init,
        with_weights,
        _given(layout.ref_channels + 1, layout.hop, len(CONTROLS)),
    )
