"""A stream's state as bytes. Compiled code is not stored, but found or built again."""

import hashlib
import io
import pickle
from typing import Any

from nkf_jax.backends.cache import package_digest
from nkf_jax.backends.choice import Program
from nkf_jax.backends.program import Running
from nkf_jax.errors import InputError
from nkf_jax.weights.find import ModelFile

_VERSION = "version of nkf-jax"


def identity(file: ModelFile, program: Program) -> dict[str, str]:
    """All that a state's layout and meaning depend on."""
    return {
        _VERSION: package_digest(),
        "model": hashlib.sha256(file.data or file.name.encode()).hexdigest(),
        "back end": "native" if program.clean.library else "jax",
    }


def require_version(stored: dict[str, str]) -> None:
    """Before the arguments of another version are even looked at."""
    require_same(stored, {_VERSION: package_digest()})


def require_same(stored: dict[str, str], present: dict[str, str]) -> None:
    for name, value in present.items():
        if stored.get(name) != value:
            raise InputError(f"the stored stream is of another {name}: start a new Stream")


def dumps(value: Any, program: Program) -> bytes:
    class Pickler(pickle.Pickler):
        def persistent_id(self, item: Any) -> Any:
            if isinstance(item, Running):
                return item.stage, item.state()
            return "program" if item is program else None

    Pickler(file := io.BytesIO()).dump(value)
    return file.getvalue()


def loads(data: bytes, program: Program) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, stored: Any) -> Any:
            if stored == "program":
                return program
            stage, state = stored
            return getattr(program, stage).start(state)

    return Unpickler(io.BytesIO(data)).load()
