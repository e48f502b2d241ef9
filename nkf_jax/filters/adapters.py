"""Lets users' filters and networks work on ordinary complex arrays, while all else has `Planes`."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from nkf_jax.dsp.planes import Planes
from nkf_jax.errors import InputError
from nkf_jax.filters.layout import Layout
from nkf_jax.filters.protocol import Filter, Frame, Internals, Output, Params, for_each


class _Split(Planes):
    """Stands for a complex array in a user's state, which may hold true `Planes` as well."""


def split(tree: Any) -> Any:
    return jax.tree.map(lambda x: _Split(x.real, x.imag) if jnp.iscomplexobj(x) else x, tree)


def joined(tree: Any) -> Any:
    def is_split(x: Any) -> bool:
        return isinstance(x, _Split)

    return jax.tree.map(lambda x: x.to_complex() if is_split(x) else x, tree, is_leaf=is_split)


def as_planes(z: Planes | ArrayLike) -> Planes:
    return z if isinstance(z, Planes) else Planes(jnp.real(z), jnp.imag(z))


def _check(name: object, built: Any) -> None:
    if not all(callable(getattr(built, part, None)) for part in ("init", "step")):
        raise InputError(f"the filter {name!r} must return an object with functions init and step")


def _first(built: Any) -> Any:
    return split(jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), built.init()))


def _as_output(name: object, given: list[Any], shape: tuple[int, ...], traces: bool) -> Output:
    out, *seen = given
    if jnp.shape(out) != shape:
        raise InputError(f"the filter {name!r} must give one value a bin, not {jnp.shape(out)}")
    keys = [key for key in Internals._fields[:4] if seen and key in seen[0]]
    parts: Any = {key: as_planes(seen[0][key]) for key in keys}
    return Output(as_planes(out), as_planes(out), Internals(**parts) if keys and traces else None)


def from_plain_filter(name: object, built: Any, layout: Layout) -> Filter:
    """`built` has `init()`, `step(params, state, ref, mic) -> (state, out)` for one bin's complex
    values, and perhaps `init_params(key)`. `out` may be followed by a dict of internals."""
    if not layout.bins:
        raise InputError(f"the filter {name!r} works on one bin, and so needs model.window")
    _check(name, built)

    def one_bin(params: Params, state: Any, ref: Planes, mic: Planes) -> tuple[Any, Output[Planes]]:
        state, *given = built.step(params, joined(state), ref.to_complex(), mic.to_complex())
        return split(state), _as_output(name, given, (), layout.traces)

    def over_bins(params: Params, state: Any, frame: Frame[Planes]) -> tuple[Any, Output[Planes]]:
        return layout.over_bins(one_bin)(params, state, frame.ref, frame.mic)

    init_params: Any = getattr(built, "init_params", lambda key: {})
    return Filter(lambda: for_each(_first(built), layout.bins), over_bins, init_params)


def from_spectrum_filter(name: object, built: Any, whole: Layout, layout: Layout) -> Filter:
    """As `from_plain_filter`, but both signals are one scene's, shaped (channels, bins)."""
    _check(name, built)
    speakers, others, scenes = whole.ref_channels, whole.mic_channels - 1, layout.scenes

    def one_scene(params: Params, state: Any, rows: Planes, mic: Planes) -> tuple[Any, Output]:
        padded = rows.map(lambda x: jnp.pad(x, ((0, speakers + others - len(x)), (0, 0))))
        mics = jax.tree.map(lambda first, x: jnp.vstack([first, x[speakers:]]), mic, padded)
        ref = padded.at(slice(speakers))
        state, *given = built.step(params, joined(state), ref.to_complex(), mics.to_complex())
        return split(state), _as_output(name, given, (whole.bins,), layout.traces)

    def step(params: Params, state: Any, frame: Frame[Planes]) -> tuple[Any, Output[Planes]]:
        rows = frame.ref.map(lambda x: x.reshape(-1, scenes, whole.bins).swapaxes(0, 1))
        if scenes == 1:
            return one_scene(params, state, rows.at(0), frame.mic)
        mic = frame.mic.map(lambda x: x.reshape(scenes, -1))
        state, output = jax.vmap(one_scene, (None, 0, 0, 0))(params, state, rows, mic)
        return state, jax.tree.map(jnp.ravel, output)

    def init() -> Any:
        each = jax.tree.map(lambda x: jnp.broadcast_to(x, (scenes, *x.shape)), _first(built))
        return each if scenes > 1 else _first(built)

    return Filter(init, step, getattr(built, "init_params", lambda key: {}))
