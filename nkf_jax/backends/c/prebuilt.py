"""Finds the code that `nkf-jax-runtime` has built in, in place of building it."""

import ctypes
import functools
import hashlib
from pathlib import Path

from nkf_jax.backends.program import Job, Request, identity
from nkf_jax.errors import InputError
from nkf_jax.weights.find import built_in

FOLDER = Path(__file__).with_name("built")
PROBE = "processor.so"
LEVELS = "baseline", "avx2", "avx512"


def file_name(job: Job, level: str) -> str:
    return f"{hashlib.sha256(repr(identity(job)).encode()).hexdigest()[:16]}-{level}.so"


def describe(request: Request) -> str:
    options = {
        "ref_channels=2": request.ref_channels > 1,
        "suppress=False": not request.suppress,
        f"denoise={request.denoise:g}": request.denoise,
    }
    return " ".join([f"{request.sample_rate} Hz", *(text for text, on in options.items() if on)])


@functools.cache
def level() -> str:
    return LEVELS[ctypes.CDLL(str(FOLDER / PROBE)).nkf_level()]


def load(job: Job) -> ctypes.CDLL:
    path = FOLDER / file_name(job, level())
    if isinstance(job, Request) and not path.exists():
        name = Path(job.file.name).name.removesuffix(".npz")
        raise InputError(
            f"this nkf-jax-runtime has {name} at {', '.join(built_in()[name])}, and not at "
            f"{describe(job)}: export a wheel with that, or install nkf-jax"
        )
    return ctypes.CDLL(str(path))
