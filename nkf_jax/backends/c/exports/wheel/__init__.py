"""`--format wheel`: the package's own files that cancelling needs, with the code built ahead."""

import base64
import hashlib
import io
import json
import re
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from nkf_jax import __version__
from nkf_jax.backends.c import prebuilt
from nkf_jax.backends.c.compiler import compile_source, require_zig
from nkf_jax.backends.c.stage import generate_library
from nkf_jax.backends.program import Job, Request
from nkf_jax.errors import InputError
from nkf_jax.weights.find import BUILT_IN

_PACKAGE = Path(__file__).parents[4]
_FILES = (
    "__init__.py", "errors.py", "py.typed", "canceller/**/*.py", "integrations/*.py",
    "backends/__init__.py", "backends/cache.py", "backends/choice.py", "backends/errors.py",
    "backends/program.py", "backends/c/__init__.py", "backends/c/compiler.py",
    "backends/c/generate.py", "backends/c/library.py", "backends/c/live.py",
    "backends/c/memory.py", "backends/c/prebuilt.py",
    "weights/__init__.py", "weights/find.py", "pipeline/__init__.py",
    "pipeline/controls.py", "filters/__init__.py", "filters/registry.py", "dsp/__init__.py",
    "dsp/resampling.py", "dsp/signals.py", "files/__init__.py", "files/samples.py",
    "files/storage.py", "files/tracks.py",
)  # fmt: skip
_FLAGS = {
    "baseline": ("-mcpu=baseline",),
    "avx2": ("-mcpu=baseline+avx2+fma",),
    "avx512": ("-mcpu=baseline+avx2+fma+avx512f+avx512dq+avx512vl",),
}
LEVELS = {"x86_64": prebuilt.LEVELS, "aarch64": prebuilt.LEVELS[:1]}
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


def _libraries(requests: Sequence[Request], machine: str) -> Iterator[tuple[str, bytes]]:
    def built(source: str, level: str) -> bytes:
        flags = (
            "-target",
            f"{machine}-linux-gnu.2.17",
            *_FLAGS[level],
            "-O2",
            "-s",
            "-shared",
            "-fPIC",
        )
        return compile_source(require_zig("wheel"), source, [*flags, "-lm"], "nkf.so")

    yield prebuilt.PROBE, built(Path(__file__).with_name("processor.c").read_text(), "baseline")
    jobs: list[Job] = list(requests)
    for job in jobs:
        sizes, source = generate_library(job)
        jobs += [sizes._replace(rehearses=0)] * (sizes._replace(rehearses=0) not in jobs)
        yield from ((prebuilt.file_name(job, x), built(source, x)) for x in LEVELS[machine])


def _licences() -> dict[str, bytes]:
    folders = _PACKAGE.parent, *_PACKAGE.parent.glob("nkf_jax-*.dist-info/licenses")
    paths = (folder / name for folder in folders for name in ("LICENSE", "NOTICE"))
    return {f"{_NAME}.dist-info/{x.name}": x.read_bytes() for x in paths if x.is_file()}


def _zipped(files: Mapping[str, bytes]) -> bytes:
    def digest(data: bytes) -> str:
        return base64.urlsafe_b64encode(hashlib.sha256(data).digest()).rstrip(b"=").decode()

    record = f"{_NAME}.dist-info/RECORD"
    lines = "".join(f"{name},sha256={digest(x)},{len(x)}\n" for name, x in files.items())
    with zipfile.ZipFile(archive := io.BytesIO(), "w") as wheel:
        for name, data in {**files, record: f"{lines}{record},,\n".encode()}.items():
            (entry := zipfile.ZipInfo(name)).external_attr = 0o100644 << 16
            wheel.writestr(entry, data, zipfile.ZIP_DEFLATED)
    return archive.getvalue()


def wheel_files(models: Mapping[str, Sequence[Request]], machine: str) -> dict[str, bytes]:
    """`models` has what is to be built for each name."""
    require_zig("wheel")
    tag = f"py3-none-manylinux2014_{machine}"
    listed = {name: list(map(prebuilt.describe, requests)) for name, requests in models.items()}
    own = {path: path.read_bytes() for pattern in _FILES for path in sorted(_PACKAGE.glob(pattern))}
    own[BUILT_IN] = json.dumps(listed, indent=1).encode()
    own |= {
        BUILT_IN.with_name(f"{n}.npz"): x[0].file.data for n, x in models.items() if x[0].file.data
    }
    requests = [request for some in models.values() for request in some]
    own |= {prebuilt.FOLDER / name: code for name, code in _libraries(requests, machine)}
    files = {path.relative_to(_PACKAGE.parent).as_posix(): data for path, data in own.items()}
    about = f"Wheel-Version: 1.0\nGenerator: nkf-jax\nRoot-Is-Purelib: false\nTag: {tag}\n"
    files |= {
        f"{_NAME}.dist-info/METADATA": _METADATA.encode(),
        f"{_NAME}.dist-info/WHEEL": about.encode(),
    }
    return {f"{_NAME}-{tag}.whl": _zipped(files | _licences())}
