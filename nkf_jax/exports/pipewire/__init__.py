"""`--format pipewire`: a plug-in for PipeWire's echo-cancel module, with its config."""

import contextlib
import shlex
import subprocess
from pathlib import Path

from nkf_jax.backends.c.compiler import build_library, target_flags
from nkf_jax.backends.jobs import Request
from nkf_jax.errors import BuildError
from nkf_jax.exports.c import generate

_HERE = Path(__file__).parent
_USUAL_HEADERS = Path("/usr/include/spa-0.2")


def _include_flags() -> list[str]:
    with contextlib.suppress(OSError, subprocess.CalledProcessError):
        command = ["pkg-config", "--cflags-only-I", "libspa-0.2"]
        return shlex.split(subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL))
    if not _USUAL_HEADERS.is_dir():
        raise BuildError(
            "--format pipewire needs PipeWire's headers: install libspa-0.2-dev or pipewire-devel"
        )
    return [f"-I{_USUAL_HEADERS}"]


def pipewire_files(request: Request, limit_db: float) -> dict[str, bytes]:
    flags, exported = (
        [*target_flags(), *_include_flags(), "-fvisibility=hidden"],
        generate(request, limit_db),
    )
    # The module takes one block in each cycle, and in a virtual machine a cycle has 1024 samples.
    exported.facts["block"] = -(-request.sample_rate * 1024 // 48000)
    source = exported.header + exported.source + exported.filled(_HERE / "plugin.c")
    return {
        "libspa-aec-nkf.so": build_library(lambda: source, flags),
        **{name: exported.filled(_HERE / name).encode() for name in ("60-nkf.conf", "README.md")},
    }
