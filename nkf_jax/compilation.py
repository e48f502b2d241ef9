"""XLA options for single computations, and the command's cache of compiled code."""

import contextlib
import functools
import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from nkf_jax.errors import InputError
from nkf_jax.storage import atomic_path

_FAST_CODE = {
    "xla_cpu_prefer_vector_width": 512,
    # The YNNPACK library pays more per call than it gains on one frame's small arrays.
    "xla_cpu_experimental_ynn_fusion_type": "",
}
_FAST_COMPILE = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


def _accepted(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(options)
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True


@functools.cache
def compiler_options(quick: bool = False) -> dict[str, Any]:
    """`quick` compiles five times as fast, into code that runs at under half the speed."""
    if jax.default_backend() != "cpu":
        return {}
    options = _FAST_CODE | (_FAST_COMPILE if quick else {})
    if _accepted(options):
        return options
    # Options come and go between XLA versions.
    return {name: value for name, value in options.items() if _accepted({name: value})}


_trace_folder: Path | None = None


def cache_on_disk() -> None:
    """Only the command calls this: the library leaves JAX's settings and the disk alone."""
    global _trace_folder
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    with contextlib.suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "nkf-jax")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
            _trace_folder = folder


def traced_once(key: str, trace: Callable[[], jax.export.Exported]) -> jax.export.Exported:
    """JAX's cache saves compiling, but not tracing, which would be a third of a short run."""
    if _trace_folder is None:
        return trace()
    name = hashlib.sha256(f"{key} {jax.__version__} {jax.default_backend()}".encode())
    for source in sorted(Path(__file__).parent.rglob("*.py")):
        name.update(source.read_bytes())
    path = _trace_folder / f"{name.hexdigest()}.trace"
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored[:32] == hashlib.sha256(stored[32:]).digest():
            return jax.export.deserialize(bytearray(stored[32:]))
    traced = trace()
    data = traced.serialize()
    with contextlib.suppress(InputError), atomic_path(path) as scratch:
        scratch.write_bytes(hashlib.sha256(data).digest() + data)
    return traced
