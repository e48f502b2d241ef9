"""Lets users' filters and networks work on ordinary complex arrays, while all else has `Planes`."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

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


def as_planes(z: Planes | Array) -> Planes:
    return z if isinstance(z, Planes) else Planes(jnp.real(z), jnp.imag(z))


def from_plain_filter(name: object, built: Any, layout: Layout) -> Filter:
    """`built` has `init()`, `step(params, state, ref, mic) -> (state, out)` for one bin's complex
    values, and perhaps `init_params(key)`. `out` may be followed by a dict of internals."""
    if not layout.bins:
        raise InputError(f"the filter {name!r} works on one bin, and so needs model.window")
    if not all(callable(getattr(built, part, None)) for part in ("init", "step")):
        raise InputError(f"the filter {name!r} must return an object with functions init and step")

    def one_bin(params: Params, state: Any, ref: Planes, mic: Planes) -> tuple[Any, Output[Planes]]:
        state, out, *seen = built.step(params, joined(state), ref.to_complex(), mic.to_complex())
        if jnp.shape(out):
            raise InputError(f"the filter {name!r} must give one value a bin, not {jnp.shape(out)}")
        output = Output(as_planes(out), as_planes(out))
        if seen and layout.traces:
            parts: Any = {
                key: as_planes(seen[0][key]) for key in Internals._fields[:4] if key in seen[0]
            }
            output = output._replace(internals=Internals(**parts))
        return split(state), output

    def over_bins(params: Params, state: Any, frame: Frame[Planes]) -> tuple[Any, Output[Planes]]:
        return layout.over_bins(one_bin)(params, state, frame.ref, frame.mic)

    def first() -> Any:
        state = split(jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), built.init()))
        return for_each(state, layout.bins)

    filter_ = Filter(first, over_bins)
    return filter_._replace(init_params=getattr(built, "init_params", filter_.init_params))
