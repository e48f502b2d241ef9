"""Writes a model's guarded step as ONNX. docs/formats.md describes the graph's interface."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import onnx
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from nkf_jax.backends.jax.lanes import in_lanes
from nkf_jax.backends.jobs import Request
from nkf_jax.backends.simplify.complex_numbers import real_only
from nkf_jax.backends.traceable import open_for_one_microphone, usual_settings
from nkf_jax.dsp.planes import Planes
from nkf_jax.errors import InputError
from nkf_jax.exports.onnx.translate import translate
from nkf_jax.filters.layout import Layout
from nkf_jax.filters.lookup import make_layout
from nkf_jax.filters.protocol import Cues, Frame
from nkf_jax.pipeline.frame import Given, make_frame
from nkf_jax.pipeline.hop import spectral_level
from nkf_jax.pipeline.policy import Verdict
from nkf_jax.runtime.controls import least_gain
from nkf_jax.weights.archive import Model

INTERFACE_VERSION = 1


def flat_step(
    model: Model, layout: Layout, suppress: bool, limit_db: float
) -> tuple[Callable[..., tuple], int]:
    """Returns the step on plain real tensors, and the size of its state."""
    filter_ = make_frame(model.config, layout, suppress)
    initial, unravel = ravel_pytree(filter_.init())
    params = jax.tree.map(jnp.asarray, model.params)
    level = spectral_level(model.config, layout)

    def step(
        ref: Float[Array, "2 *channels bins"],
        mic: Float[Array, "2 bins"],
        state: Float[Array, " state"],
    ) -> tuple[Float[Array, "2 bins"], Float[Array, " state"]]:
        frame = Frame(
            Planes(*jnp.unstack(ref * level)), Planes(*jnp.unstack(mic * level)), Cues.none()
        )
        given = Given(frame, Verdict.cancel(), jnp.asarray(least_gain(limit_db)))
        # The first value says that the stream has begun, so that callers can start from zeros.
        previous = unravel(jnp.where(state[0] > 0, state[1:], initial))
        following, cleaned = filter_.step(params, previous, given)
        return jnp.stack(cleaned.sound) / level, ravel_pytree((jnp.ones(1), following))[0]

    return step, 1 + initial.size


def onnx_step(request: Request, limit_db: float = 0.0) -> bytes:
    model, sample_rate = open_for_one_microphone(request), request.sample_rate
    layout = make_layout(model.config, sample_rate, request.ref_channels)
    layout = layout._replace(over_bins=in_lanes)
    if not layout.bins:
        raise InputError(
            f"--model {request.file.name}: ONNX is only for models that work on the STFT"
        )
    with usual_settings():
        step, size = flat_step(model, layout, request.suppress, limit_db)
        channels = (layout.ref_channels,) * (layout.ref_channels > 1)
        shapes = (2, *channels, layout.bins), (2, layout.bins), (size,)
        traced = jax.make_jaxpr(real_only(step))(
            *(jax.ShapeDtypeStruct(s, jnp.float32) for s in shapes)
        )
        graph = translate(traced, ["ref", "mic", "state"], ["out", "next_state"])
    facts = {
        "interface_version": INTERFACE_VERSION,
        "sample_rate": sample_rate,
        "window": layout.window,
        "hop": layout.hop,
    }
    onnx.helper.set_model_props(graph, {name: str(value) for name, value in facts.items()})
    onnx.checker.check_model(graph)
    return graph.SerializeToString()
