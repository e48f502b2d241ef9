"""Says which devices a run has, and refuses to go on without an accelerator that is there."""

import glob
import os
import sys

import jax

from nkf_jax.backends.c.compiler import can_build
from nkf_jax.errors import InputError, first_line

_NODES = {"GPU": "/dev/nvidia[0-9]*", "TPU": "/dev/accel[0-9]*"}


def _present() -> str | None:
    hidden = {"GPU": os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1", "NoDevFiles")}
    found = [kind for kind, nodes in _NODES.items() if glob.glob(nodes) and not hidden.get(kind)]
    # Later TPUs have no node of their own.
    return [*found, "TPU" if os.environ.get("TPU_ACCELERATOR_TYPE") else None][0]


def check_devices() -> str:
    """Returns their description."""
    try:
        for device in jax.local_devices():
            (jax.device_put(1.0, device) + 1).block_until_ready()
    except (RuntimeError, AssertionError) as error:
        raise InputError(f"JAX cannot use its devices: {first_line(error)}") from error
    is_chosen = (jax.config.values["jax_platforms"] or "").startswith("cpu")
    if jax.default_backend() == "cpu" and not is_chosen and (kind := _present()):
        raise InputError(
            f"this machine has a {kind} that JAX cannot use: install JAX's build for it, as "
            "docs/training.md shows, or set JAX_PLATFORMS=cpu to run on the CPU"
        )
    return f"{jax.device_count()} × {jax.local_devices()[0].device_kind}"


def announce_devices() -> None:
    print(f"devices: {check_devices()}, with JAX {jax.__version__}", file=sys.stderr)


def chosen_backend(wanted: str) -> str:
    one_cpu = jax.default_backend() == "cpu" and jax.device_count() == 1
    if wanted == "native" and not one_cpu:
        raise InputError("backend: native training runs on one CPU device: use auto or jax")
    return wanted if wanted != "auto" else "native" if one_cpu and can_build() else "jax"
