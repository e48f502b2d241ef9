"""The error raised for anything a user can correct."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """Bad input. The message is one line that names the file or argument and the cause."""


def first_line(error: BaseException) -> str:
    """The cause given by a library's exception, fit for a one-line message."""
    text = getattr(error, "strerror", None) or getattr(error, "error_string", None) or str(error)
    return text.strip().splitlines()[0] if text.strip() else type(error).__name__


def import_extra(module: str, extra: str) -> ModuleType:
    """Imports an optional dependency, or says which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f'{module} cannot be imported ({first_line(error)}): run pip install "nkf-jax[{extra}]"'
        ) from error
