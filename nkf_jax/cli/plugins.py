"""Runs the files that a user names: plugins, and configs."""

import contextlib
import runpy
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import SimpleNamespace

from nkf_jax.errors import InputError

HELP = "a Python file that registers a network, a filter or a loss; may be repeated"


@contextlib.contextmanager
def blamed(name: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # a user's code can raise anything
        cause = " ".join(str(error).split())
        raise InputError(f"{name}: {type(error).__name__}: {cause:.300}") from error


def import_file(path: Path) -> SimpleNamespace:
    """It can import the files beside it."""
    if not path.is_file():
        raise FileNotFoundError("no such file")
    sys.path.append(str(path.resolve().parent))
    return SimpleNamespace(**runpy.run_path(str(path)))


def load_plugins(paths: Iterable[Path]) -> None:
    for path in paths:
        with blamed(f"--plugin {path}"):
            import_file(path)
