"""The pipeline on few arrays. At one hop a call, each array passed costs some microseconds."""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.stages import Lowered
from jaxtyping import Array, Float, Int

from nkf_jax.filters.pipeline import Chunk, make_pipeline
from nkf_jax.filters.protocol import Layout, ModelConfig, Params, State

_MOST_ROWS = 6


def _real_parts(params: Params) -> Iterator[np.ndarray]:
    for leaf in jax.tree.leaves(params):
        yield from (leaf.real, leaf.imag) if np.iscomplexobj(leaf) else (leaf,)


def pack_params(params: Params) -> Float[np.ndarray, " values"]:
    return np.concatenate([np.zeros(0, np.float32), *map(np.ravel, _real_parts(params))])


def _pieces(array: Array, shapes: list[tuple[int, ...]]) -> Iterator[Array]:
    """Undoes a concatenation. Slices fuse into their readers, where a split would be copied."""
    start = 0
    for shape in shapes:
        end = start + math.prod(shape) // math.prod(array.shape[1:])
        yield array[start:end].reshape(shape)
        start = end


def _unpack_params(values: Float[Array, " values"], like: Params) -> Params:
    pieces = _pieces(values, [part.shape for part in _real_parts(like)])
    return jax.tree.map(
        lambda leaf: (
            lax.complex(next(pieces), next(pieces)) if np.iscomplexobj(leaf) else next(pieces)
        ),
        like,
    )


def _groups(leaves: list[jax.ShapeDtypeStruct]) -> list[tuple[list[int], tuple[int, ...]]]:
    """The leaves that share each array, and its shape. A large leaf costs too much to copy."""
    width = max(leaves, key=lambda leaf: (leaf.size, leaf.ndim)).shape[-1]
    kinds: dict[tuple[object, tuple[int, ...]], list[int]] = {}
    for index, leaf in enumerate(leaves):
        if leaf.size > _MOST_ROWS * width:
            kind: tuple[object, tuple[int, ...]] = index, leaf.shape
        elif leaf.shape[-1:] == (width,):
            kind = (leaf.dtype, leaf.ndim), (-1, width)
        else:
            kind = leaf.dtype, (-1,)
        kinds.setdefault(kind, []).append(index)
    return [(members, shape) for (_, shape), members in kinds.items()]


def lower_packed(
    config: ModelConfig, params: Params, layout: Layout, suppress: bool, hops: int
) -> tuple[Lowered, Lowered]:
    """Lowers `init()` and `step(weights, state, signals, remaining)`. The state is a list.

    The weights are an argument, since XLA stops vectorising the GRU when they are constants.
    """
    pipeline = make_pipeline(config, layout.sample_rate, suppress)
    leaves, structure = jax.tree.flatten(jax.eval_shape(pipeline.init))
    groups = _groups(leaves)

    def pack(state: State) -> list[Array]:
        values = jax.tree.leaves(state)
        return [
            jnp.concatenate([values[i].reshape(shape) for i in members])
            for members, shape in groups
        ]

    def unpack(packed: list[Array]) -> State:
        values: dict[int, Array] = {}
        for (members, _), array in zip(groups, packed, strict=True):
            pieces = _pieces(array, [leaves[i].shape for i in members])
            values.update(zip(members, pieces, strict=True))
        return jax.tree.unflatten(structure, [values[i] for i in range(len(leaves))])

    def step(
        weights: Float[Array, " values"],
        packed: list[Array],
        signals: Float[Array, "2 samples"],
        remaining: Int[Array, ""],
    ) -> tuple[list[Array], Float[Array, " samples"]]:
        chunk = Chunk(signals[0], signals[1], remaining)
        state, out = pipeline.step(_unpack_params(weights, params), unpack(packed), chunk)
        return pack(state), out

    init = jax.jit(lambda: pack(pipeline.init())).lower()
    signals = np.zeros((2, hops * layout.hop), np.float32)
    arguments = pack_params(params), jax.eval_shape(pack, leaves), signals, np.int32(0)
    return init, jax.jit(step, donate_argnums=1).lower(*arguments)
