"""Runs a model on many aligned scenes at once, split over this host's devices."""

import functools
import json
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from nkf_jax.backends.c.training_ffi import SCANS
from nkf_jax.backends.jax.lanes import in_lanes
from nkf_jax.dsp.xla import compiler_options
from nkf_jax.evaluation.testsets import Clip
from nkf_jax.files.samples import Signal
from nkf_jax.filters.lookup import make_layout
from nkf_jax.filters.protocol import Params
from nkf_jax.filters.registry import revision
from nkf_jax.pipeline.aligned import make_aligned, run_signal
from nkf_jax.runtime.controls import least_gain
from nkf_jax.weights.archive import Model


def batch_size() -> int:
    """A CPU is fastest on one scene at a time, and an accelerator needs many."""
    return jax.local_device_count() * (1 if jax.default_backend() == "cpu" else 32)


@functools.lru_cache(maxsize=32)
def _compiled(
    config: str, suppress: bool, limit_db: float, backend: str, revision: int
) -> Callable:
    """The weights are an argument, so all checkpoints of a model share it."""
    layout = make_layout(settings := json.loads(config))._replace(over_bins=in_lanes)
    aligned = make_aligned(settings, layout, suppress, least_gain(limit_db))
    run = functools.partial(run_signal, aligned, layout, scan=SCANS[backend])

    def on_device(params: Params, ref: jax.Array, mic: jax.Array) -> jax.Array:
        if len(ref) == 1:
            return run(params, ref[0], mic[0]).out[None]
        return jax.vmap(run, (None, 0, 0))(params, ref, mic).out

    mesh, scenes = Mesh(np.array(jax.local_devices()), ("data",)), PartitionSpec("data")
    sharded = jax.shard_map(
        on_device,
        mesh=mesh,
        in_specs=(PartitionSpec(), scenes, scenes),
        out_specs=scenes,
        check_vma=False,
    )
    whole = on_device if mesh.size == 1 else sharded
    return jax.jit(whole, compiler_options=compiler_options(looping=True))


def batch_runner(
    model: Model, suppress: bool, limit_db: float = 0.0, backend: str = "jax"
) -> Callable[[Sequence[Clip]], list[Signal]]:
    """The clips must be equally long."""
    compiled = _compiled(json.dumps(model.config), suppress, limit_db, backend, revision())

    def runner(clips: Sequence[Clip]) -> list[Signal]:
        size = batch_size()
        outputs: list[Signal] = []
        padded = [*clips, *[clips[-1]] * (-len(clips) % size)]
        for start in range(0, len(padded), size):
            batch = padded[start : start + size]
            ref, mic = np.stack([c.ref for c in batch]), np.stack([c.mic for c in batch])
            outputs.extend(np.asarray(compiled(model.params, ref, mic)))
        return outputs[: len(clips)]

    return runner
