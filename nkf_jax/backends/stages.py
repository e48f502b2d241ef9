"""A request's stages as JAX functions, ready for either back end to trace."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.experimental
import jax.numpy as jnp

from nkf_jax.backends.jax.lanes import in_lanes
from nkf_jax.backends.program import Request, Sizes, Stage
from nkf_jax.filters.lookup import make_layout, takes
from nkf_jax.pipeline.aligner.geometry import make_geometry
from nkf_jax.pipeline.stages import Input, clean_stage, track_stage
from nkf_jax.pipeline.verdict import CONTROLS
from nkf_jax.weights.load import open_model

# JAX moved it in 0.8.
_enable_x64 = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]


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
    with _enable_x64(False), jax.disable_jit(False), jax.numpy_dtype_promotion("standard"):
        yield


def traceable(request: Request, stage: Stage) -> Traceable:
    model = open_model(request.file)
    layout = make_layout(model.config, request.sample_rate, request.ref_channels)
    layout, geometry = layout._replace(over_bins=in_lanes), make_geometry(layout)
    sizes = Sizes(layout.window, layout.hop, geometry.block, geometry.longest_delay, layout.ref_channels, int(takes(model.config).cues))
    if stage == "track":
        filter_: Any = track_stage(layout)
        shapes = (layout.ref_channels + 1, geometry.block), (0,)
    else:
        filter_ = clean_stage(model.config, layout, request.suppress)
        shapes = (layout.ref_channels + 1, layout.hop), (CONTROLS,)
    given = Input._make(jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes)

    def step(state: Any, given: Input) -> tuple[Any, jax.Array]:
        return filter_.step(jax.tree.map(jnp.asarray, model.params), state, given)

    return Traceable(sizes, filter_.init, step, given)
