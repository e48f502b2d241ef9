"""Orbax checkpoints of everything a run needs to go on. See docs/formats.md."""

from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Float, Int
from orbax.checkpoint import v1 as ocp

from nkf_jax.errors import InputError, first_line
from nkf_jax.files.places import Place, is_url
from nkf_jax.filters.protocol import Params
from nkf_jax.training.step import TrainState

FORMAT_VERSION = 1


class Best(NamedTuple):
    """The weights with the lowest validation loss so far."""

    step: Int[Array, ""]
    loss: Float[Array, ""]
    params: Params


class Snapshot(NamedTuple):
    train: TrainState
    best: Best


def open_checkpoints(workdir: Place) -> Any:
    """A context manager. Orbax renames a checkpoint into place only once it is whole."""
    return ocp.training.Checkpointer(
        (workdir if is_url(workdir) else workdir.absolute()) / "checkpoints",
        preservation_policy=ocp.training.preservation_policies.LatestN(2),
        cleanup_tmp_directories=True,
    )


def exist(workdir: Place) -> bool:
    if is_url(workdir):
        # A bucket cannot rename, so Orbax marks the checkpoints that are whole.
        return any((x / "commit_success.txt").exists() for x in workdir.glob("checkpoints/*"))
    return any(path.name.isdigit() for path in workdir.glob("checkpoints/*"))


def save(checkpoints: Any, snapshot: Snapshot) -> None:
    metadata = {"format_version": FORMAT_VERSION}
    checkpoints.save(int(snapshot.train.step), snapshot, force=True, custom_metadata=metadata)


def restore(checkpoints: Any, fresh: Snapshot) -> Snapshot:
    """The latest snapshot, on the devices that `fresh` is on; `fresh` if there is none."""
    if checkpoints.latest is None:
        return fresh
    step = checkpoints.latest.step
    path = checkpoints.directory / str(step)
    wanted = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=x.sharding), fresh
    )
    try:
        version = checkpoints.metadata(step).custom_metadata["format_version"]
        if version == FORMAT_VERSION:
            return checkpoints.load(step, wanted)
    except Exception as error:  # Orbax and TensorStore raise many kinds
        raise InputError(
            f"{path}: damaged checkpoint ({first_line(error)[:200]}): "
            "delete that folder to resume from the one before"
        ) from error
    raise InputError(
        f"{path}: checkpoint format {version!r} is unknown to this release, which reads "
        f"{FORMAT_VERSION}: upgrade nkf-jax"
    )
