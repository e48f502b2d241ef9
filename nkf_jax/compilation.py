"""XLA options for single computations, and the command's cache of compiled code."""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jaxlib
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered

from nkf_jax.errors import InputError
from nkf_jax.storage import atomic_path

_FAST_CODE = {
    "xla_cpu_prefer_vector_width": 512,
    # The YNNPACK library pays more per call than it gains on one frame's small arrays.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # A maximum need not pass NaN on: the guard and the trainer look for it in sums.
    "xla_cpu_enable_fast_min_max": True,
}
# With over eight operations ready at once, XLA wakes a second thread at every frame. These keep
# the number down, for a single hop and for a loop over hops.
_ONE_HOP = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}
_MANY_HOPS = _ONE_HOP | {"xla_cpu_copy_insertion_use_region_analysis": True}
_FAST_COMPILE = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


def _accepted(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(options)
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True


@functools.cache
def compiler_options(quick: bool = False, hops: int = 0) -> dict[str, Any]:
    """`quick` compiles five times as fast, into code that runs at under half the speed.

    `hops` is the size of a canceller's step, and 0 for any other computation.
    """
    if jax.default_backend() != "cpu":
        return {}
    options = _FAST_CODE | (_FAST_COMPILE if quick else {})
    if hops:
        options |= _ONE_HOP if hops == 1 else _MANY_HOPS
    if _accepted(options):
        return options
    # Options come and go between XLA versions.
    return {name: value for name, value in options.items() if _accepted({name: value})}


@functools.cache
def inference_device() -> jax.Device:
    """JAX's default device, or for a CPU, a private twin that computes in the calling thread.

    Handing each hop to a worker thread costs a fifth of a stream's time, and JAX's own switch
    for that would change the whole process.
    """
    if jax.default_backend() == "cpu":
        # This part of jaxlib carries no promise of stability.
        with contextlib.suppress(ImportError, TypeError):
            from jaxlib.xla_client import make_cpu_client

            client: Any = make_cpu_client(asynchronous=False, num_devices=1)
            return client.local_devices()[0]
    return jax.local_devices()[0]


_cache_folder: Path | None = None


def cache_on_disk() -> None:
    """Only the command calls this, and it gives way to a cache that the user has set up in JAX."""
    global _cache_folder
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    with contextlib.suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "nkf-jax")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        # The cache holds machine code, so nobody else may be able to write there.
        status = folder.stat()
        if os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o022):
            _cache_folder = folder


def _fingerprint(key: str) -> str:
    """Changes with this package's code, with JAX, and with the processor."""
    info = Path("/proc/cpuinfo")
    features = re.search(r"(?im)^(flags|features).*", info.read_text() if info.exists() else "")
    machine = features[0] if features else platform.node(), inference_device().device_kind
    software = sys.version, jax.__version__, jaxlib.__version__, os.environ.get("XLA_FLAGS")
    digest = hashlib.sha256(repr((key, machine, software)).encode())
    for source in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()


def compiled_once(key: str, hops: int, lower: Callable[[], Sequence[Lowered]]) -> list[Compiled]:
    """JAX's own cache saves compiling but not tracing, which would be a third of a short run."""
    device = inference_device()
    path = _cache_folder and _cache_folder / _fingerprint(f"{key} {hops}")
    with contextlib.suppress(OSError, jax.errors.JaxRuntimeError):
        stored = path.read_bytes() if path else b""
        if stored[:32] == hashlib.sha256(stored[32:]).digest():
            return [
                serialize_executable.deserialize_and_load(
                    code, inputs, outputs, device.client, [device]
                )
                for code, inputs, outputs in pickle.loads(stored[32:])
            ]
    with jax.default_device(device):
        compiled = [lowered.compile(compiler_options(hops=hops)) for lowered in lower()]
    if path:
        data = pickle.dumps([serialize_executable.serialize(function) for function in compiled])
        with contextlib.suppress(InputError), atomic_path(path) as scratch:
            scratch.write_bytes(hashlib.sha256(data).digest() + data)
    return compiled
