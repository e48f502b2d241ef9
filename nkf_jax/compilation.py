"""XLA options for single computations, and the command's cache of compiled code."""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
from jax.experimental import serialize_executable
from jax.stages import Compiled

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
    machine = features[0] if features else platform.node(), jax.local_devices()[0].device_kind
    software = sys.version, jax.__version__, jaxlib.__version__, os.environ.get("XLA_FLAGS")
    digest = hashlib.sha256(repr((key, machine, software)).encode())
    for source in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()


def compiled_once(key: str, compile_: Callable[[], Compiled]) -> Compiled:
    """JAX's own cache saves compiling but not tracing, which would be a third of a short run."""
    if _cache_folder is None:
        return compile_()
    path = _cache_folder / _fingerprint(key)
    with contextlib.suppress(OSError, jax.errors.JaxRuntimeError):
        stored = path.read_bytes()
        if stored[:32] == hashlib.sha256(stored[32:]).digest():
            code, in_tree, out_tree = pickle.loads(stored[32:])
            return serialize_executable.deserialize_and_load(
                code, in_tree, out_tree, execution_devices=jax.local_devices()[:1]
            )
    compiled = compile_()
    data = pickle.dumps(serialize_executable.serialize(compiled))
    with contextlib.suppress(InputError), atomic_path(path) as scratch:
        scratch.write_bytes(hashlib.sha256(data).digest() + data)
    return compiled
