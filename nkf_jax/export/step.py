"""Writes a model's guarded step as ONNX. docs/formats.md describes the graph's interface."""

from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from nkf_jax.dsp.planes import Planes
from nkf_jax.errors import InputError, import_extra
from nkf_jax.filters.guard import guarded
from nkf_jax.filters.protocol import (
    Frame,
    Layout,
    make_filter,
    make_layout,
    spectral_level,
)
from nkf_jax.models import load_model
from nkf_jax.storage import atomic_path, same_file
from nkf_jax.weights.archive import Model

INTERFACE_VERSION = 1


def flat_step(model: Model, layout: Layout, suppress: bool) -> tuple[Callable[..., tuple], int]:
    """Returns the step on plain real tensors, and the size of its state."""
    filter_ = guarded(make_filter(model.config, layout), layout, suppress)
    initial, unravel = ravel_pytree(filter_.init())
    params = jax.tree.map(jnp.asarray, model.params)
    level = spectral_level(model.config, layout)

    def step(
        ref: Float[Array, "2 bins"], mic: Float[Array, "2 bins"], state: Float[Array, " state"]
    ) -> tuple[Float[Array, "2 bins"], Float[Array, " state"]]:
        frame = Frame(*(Planes(*jnp.unstack(spectrum * level)) for spectrum in (ref, mic)))
        # The first value says that the stream has begun, so that callers can start from zeros.
        previous = unravel(jnp.where(state[0] > 0, state[1:], initial))
        following, out = filter_.step(params, previous, frame)
        return jnp.stack(out) / level, ravel_pytree((jnp.ones(1), following))[0]

    return step, 1 + initial.size


def export_step(model_name: str, path: Path, sample_rate: int, suppress: bool) -> None:
    onnx = import_extra("onnx", "onnx")
    from nkf_jax.export.translate import translate

    if same_file(Path(model_name), path):
        raise InputError(f"{path}: the output would overwrite the model")
    model = load_model(model_name)
    layout = make_layout(model.config, sample_rate)
    if not layout.bins:
        raise InputError(f"--model {model_name}: only models that work on the STFT can be exported")
    step, size = flat_step(model, layout, suppress)
    spectrum = jax.ShapeDtypeStruct((2, layout.bins), jnp.float32)
    traced = jax.make_jaxpr(step)(spectrum, spectrum, jax.ShapeDtypeStruct((size,), jnp.float32))
    graph = translate(traced, ["ref", "mic", "state"], ["out", "next_state"])
    facts = {
        "interface_version": INTERFACE_VERSION,
        "sample_rate": sample_rate,
        "window": layout.window,
        "hop": layout.hop,
    }
    onnx.helper.set_model_props(graph, {name: str(value) for name, value in facts.items()})
    onnx.checker.check_model(graph)
    with atomic_path(path) as scratch:
        scratch.write_bytes(graph.SerializeToString())
