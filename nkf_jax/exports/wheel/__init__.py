"""`--format wheel`: the folders `runtime` and `integrations`, with the code built ahead."""

import hashlib
import json
import re
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from nkf_jax import __version__
from nkf_jax.backends.c.compiler import compile_source, require_zig
from nkf_jax.backends.c.unit_source import generate_library
from nkf_jax.backends.cache import package_digest
from nkf_jax.backends.jobs import Job, Request, tracker_for
from nkf_jax.errors import InputError
from nkf_jax.files.storage import make_folder

_HERE, _PACKAGE = Path(__file__).parent, Path(__file__).parents[2]
_FILES = "runtime/**/*.py", "integrations/*.py", "errors.py", "files/samples.py", "py.typed"
_FLAGS = {
    "baseline": ("-mcpu=baseline",),
    "avx2": ("-mcpu=baseline+avx2+fma",),
    "avx512": ("-mcpu=baseline+avx2+fma+avx512f+avx512dq+avx512vl",),
}
LEVELS = {"x86_64": [*_FLAGS], "aarch64": ["baseline"]}
"""In the order of `processor.c`."""
_NAME = f"nkf_jax_runtime-{__version__}"
_METADATA = f"""Metadata-Version: 2.1
Name: nkf-jax-runtime
Version: {__version__}
Summary: Acoustic echo cancellation by Neural Kalman Filtering, with its models built in
License: Apache-2.0
Requires-Python: >=3.11
Requires-Dist: jaxtyping>=0.3
Requires-Dist: numpy>=2.0
Requires-Dist: soxr>=0.5
Provides-Extra: pipecat
Requires-Dist: pipecat-ai>=1.15; extra == "pipecat"
Provides-Extra: livekit
Requires-Dist: livekit-agents>=1.8; extra == "livekit"
"""


def name_in_wheel(model: str) -> str:
    """A shipped model keeps its name, and any other takes that of its file or workdir."""
    name = Path(model).resolve().name.removesuffix(".npz").removesuffix(".pt")
    if not re.fullmatch(r"\w[\w.-]*", name, re.ASCII):
        raise InputError(
            f"--model {model}: in a wheel, its name must be letters, digits, _, . or -"
        )
    return name


def _built(models: Mapping[str, Sequence[Request]], machine: str) -> dict[str, bytes]:
    """The libraries, and the index by which `package.py` finds them."""

    def compiled(source: str, level: str) -> bytes:
        flags = (
            f"--target={machine}-linux-gnu.2.17",
            *_FLAGS[level],
            "-O2",
            "-s",
            "-shared",
            "-fPIC",
        )
        return compile_source(require_zig("wheel"), source, [*flags, "-lm"], "nkf.so")

    files = {"processor.so": compiled((_HERE / "processor.c").read_text(), "baseline")}
    names: dict[Job, list[str]] = {}

    def units(job: Job) -> list[str]:
        if job not in names:
            sizes, source = generate_library(job)
            name = hashlib.sha256(source.encode()).hexdigest()[:16]
            files.update({f"{name}-{x}.so": compiled(source, x) for x in LEVELS[machine]})
            names[job] = [name, *(units(tracker_for(sizes)) if isinstance(job, Request) else [])]
        return names[job]

    index: dict[str, Any] = {
        "version": __version__,
        "digest": package_digest(),
        "levels": [*_FLAGS],
    }
    index["models"] = {name: [(x[1:], units(x)) for x in some] for name, some in models.items()}
    return files | {"index.json": json.dumps(index).encode()}


def wheel_files(models: Mapping[str, Sequence[Request]], machine: str) -> dict[str, bytes]:
    """`models` has what is to be built for each name."""
    own = {x.relative_to(_PACKAGE): x.read_bytes() for some in _FILES for x in _PACKAGE.glob(some)}
    own[Path("__init__.py")] = (_HERE / "package.py").read_bytes()
    own |= {Path("built", name): data for name, data in _built(models, machine).items()}
    tag = f"py3-none-manylinux2014_{machine}"
    about = {
        "METADATA": _METADATA.encode(),
        "WHEEL": f"Wheel-Version: 1.0\nRoot-Is-Purelib: false\nTag: {tag}\n".encode(),
        **{
            x.name: x.read_binary()
            for x in metadata.files("nkf-jax") or ()
            if "licenses" in x.parts
        },
    }
    with tempfile.TemporaryDirectory() as folder:
        for parent, files in (("nkf_jax", own), (f"{_NAME}.dist-info", about)):
            for name, data in files.items():
                path = Path(folder, "tree", parent, name)
                (make_folder(path.parent) / path.name).write_bytes(data)
        pack = [sys.executable, "-m", "wheel", "pack", "tree"]
        subprocess.run(pack, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        return {path.name: path.read_bytes() for path in Path(folder).glob("*.whl")}
