"""The pipeline on few arrays. At one hop a call, passing fifty costs a fifth of the time."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from nkf_jax.filters.pipeline import Chunk, make_pipeline
from nkf_jax.filters.protocol import Layout, ModelConfig, Params, State


def lower_packed(
    config: ModelConfig, params: Params, layout: Layout, suppress: bool, hops: int
) -> jax.stages.Lowered:
    """Lowers `step(params, state, signals, remaining)`, whose state is a list of arrays.

    The weights are arguments, since XLA stops vectorising the GRU when they are constants.
    """
    pipeline = make_pipeline(config, layout.sample_rate, suppress)
    leaves, structure = jax.tree.flatten(jax.eval_shape(pipeline.init))
    # Small arrays of one shape are stacked. Copying large ones would cost more than it saves.
    groups: dict[object, list[int]] = {}
    for index, leaf in enumerate(leaves):
        groups.setdefault((leaf.shape, leaf.dtype) if leaf.ndim < 2 else index, []).append(index)

    def pack(state: State) -> list[Array]:
        values = jax.tree.leaves(state)
        return [
            jnp.stack([values[i] for i in group]) if group[1:] else values[group[0]]
            for group in groups.values()
        ]

    def unpack(packed: list[Array]) -> State:
        values: dict[int, Array] = {}
        for group, array in zip(groups.values(), packed, strict=True):
            values.update(zip(group, jnp.unstack(array) if group[1:] else [array], strict=True))
        return jax.tree.unflatten(structure, [values[i] for i in range(len(leaves))])

    def step(
        params: Params,
        packed: list[Array],
        signals: Float[Array, "2 samples"],
        remaining: Int[Array, ""],
    ) -> tuple[list[Array], Float[Array, " samples"]]:
        state, out = pipeline.step(params, unpack(packed), Chunk(signals[0], signals[1], remaining))
        return pack(state), out

    packed, signals = jax.eval_shape(pack, leaves), np.zeros((2, hops * layout.hop), np.float32)
    return jax.jit(step, donate_argnums=1).lower(params, packed, signals, np.int32(0))
