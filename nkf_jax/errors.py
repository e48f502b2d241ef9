"""The errors raised for anything a user can correct."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


class InputError(ValueError):
    """Bad input. The message is one line that names the file or argument and the cause."""


class BuildError(InputError):
    """Why there is no native code, or no export. `backend="auto"` then uses JAX."""


class UnsupportedError(BuildError):
    def __init__(self, operation: str, target: str = "the C generator") -> None:
        super().__init__(f"the model uses the operation {operation}, which {target} lacks")


def first_line(error: BaseException) -> str:
    """The cause given by a library's exception, fit for a one-line message."""
    text = getattr(error, "strerror", None) or getattr(error, "error_string", None) or str(error)
    return text.strip().splitlines()[0] if text.strip() else type(error).__name__


def unknown_key(key: str, known: Iterable[str]) -> str:
    nearest = difflib.get_close_matches(key, known, 1, 0)
    return f"the key {key:.60} is unknown" + "".join(f": did you mean {x}?" for x in nearest)


def import_extra(module: str, package: str = "") -> ModuleType:
    """Imports an optional dependency, or says which package provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        cause, package = first_line(error), package or module.partition(".")[0]
        raise InputError(f"{module} cannot be imported ({cause}): pip install {package}") from error
