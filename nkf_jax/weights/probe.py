"""Weights know the code that they were trained with, by what it made of a seeded probe.

Unlike a hash of the source, that outlasts any change which computes the same.
"""

import functools
import json
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nkf_jax.denoiser.detector import make_detector
from nkf_jax.denoiser.masks import make_denoiser
from nkf_jax.dsp.stft import stft
from nkf_jax.dsp.xla import known
from nkf_jax.errors import InputError
from nkf_jax.filters.lookup import make_filter, make_layout, takes
from nkf_jax.filters.protocol import Cues, Frame, Params, scan
from nkf_jax.filters.registry import revision
from nkf_jax.runtime.part_names import DETECTOR, PARTS
from nkf_jax.weights.archive import Model
from nkf_jax.weights.load import only, part_of, with_part

KEY = "probe"
_FRAMES, _VALUES = 20, 32
_TOLERANCE = 3e-3
"""Machines differ by far less, and an edit that matters by far more."""


def seeded(*shape: int) -> np.ndarray:
    """Even from -1 to 1. A bit generator's own stream is the same in every NumPy."""
    bits = np.random.PCG64(0).random_raw(int(np.prod(shape))).reshape(shape)
    return ((bits >> 11) / 2.0**52 - 1).astype(np.float32)


def _respond(config: dict[str, Any], part: str, params: Params) -> Any:
    layout = make_layout(config, ref_channels=takes(config).ref_channels * takes(config).whole or 1)
    noise = 0.08 * seeded(layout.ref_channels + 1, _FRAMES * layout.hop)
    near = 0.3 * noise[0] * (np.arange(noise.shape[1]) > noise.shape[1] // 2)
    signals = noise[1:].squeeze(), 0.6 * np.roll(noise[1], 9) + near, near + 0.01 * noise[1]

    def frames(signal: np.ndarray) -> Any:
        if not layout.bins:
            return jnp.asarray(signal).reshape(_FRAMES, -1)
        spectra = stft(jnp.asarray(signal), layout.window, layout.hop)
        return spectra.map(lambda x: jnp.moveaxis(x, -2, 0))

    ref, mic, left = map(frames, signals)
    if not part:
        filter_, cues = make_filter(config, layout), Cues(*jnp.zeros((3, _FRAMES)))
        return scan(filter_, params, filter_.init(), Frame(ref, mic, cues))[1][:2]
    if part == DETECTOR:
        judge, hear, _ = make_detector(layout, **config[part])
        return scan(judge, params, judge.init(), jax.vmap(hear)(mic, left))[1]
    denoiser, listen = make_denoiser(layout, **config[part])
    noisy = jax.vmap(listen)(mic, mic, left, jnp.zeros(_FRAMES))
    return scan(denoiser, params, denoiser.init(), noisy)[1]


@functools.lru_cache(maxsize=64)
def _compiled(config: str, part: str, revision: int) -> Callable[[Params], list[Array]]:
    return jax.jit(
        lambda params: jax.tree.leaves(_respond(json.loads(config), part, params)),
        compiler_options=known({"xla_backend_optimization_level": 0}),
    )


def _response(model: Model, part: str) -> list[float]:
    """Seeded sums over all that the part gives."""
    respond = _compiled(json.dumps(only(model, part).config, sort_keys=True), part, revision())
    with jax.enable_x64(False), jax.default_device(jax.local_devices(backend="cpu")[0]):
        values = np.concatenate([np.ravel(x) for x in respond(part_of(model, part).params)])
    values = np.nan_to_num(values).clip(-1e6, 1e6)
    return [float(f"{x:.6g}") for x in seeded(_VALUES, len(values)) @ values]


def differs(now: Any, stored: Any) -> bool:
    try:
        return not np.linalg.norm(np.subtract(now, stored)) <= _TOLERANCE * np.linalg.norm(stored)
    except (TypeError, ValueError):
        return True


def probed(model: Model, *parts: str) -> Model:
    """With the responses of these parts in its provenance. An empty name is the canceller."""
    for part in parts:
        own, entry = part_of(model, part), {KEY: _response(model, part)}
        if part:
            model = with_part(model, part, own._replace(provenance=own.provenance | entry))
        else:
            model = model._replace(provenance=model.provenance | entry)
    return model


def check_code(model: Model, name: str) -> Model:
    """Weights from before 0.4 have no probe."""
    for part in ("", *(x for x in PARTS if x in model.config)):
        provenance = part_of(model, part).provenance
        stored = provenance.get(KEY) if isinstance(provenance, dict) else None
        if stored is not None and differs(_response(model, part), stored):
            raise InputError(
                f"{name}: its {part or 'filter'} was trained with other code than is here now: "
                "undo the edit, or give the new code a name of its own, and train that"
            )
    return model
