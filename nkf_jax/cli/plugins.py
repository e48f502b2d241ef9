"""Runs the files that a user names with `--plugin`."""

import importlib.util
import sys
from collections.abc import Iterable
from importlib.machinery import SourceFileLoader
from pathlib import Path

from nkf_jax.errors import InputError, first_line

HELP = "a Python file that registers a network, a filter or a loss; may be repeated"


def load_plugins(paths: Iterable[Path]) -> None:
    """Each is imported as a module, and can import the files beside it."""
    for path in paths:
        if not path.is_file():
            raise InputError(f"--plugin {path}: no such file")
        loader = SourceFileLoader(f"nkf_jax_plugin_{path.stem}", str(path))
        spec = importlib.util.spec_from_loader(loader.name, loader)
        assert spec is not None
        module = sys.modules[loader.name] = importlib.util.module_from_spec(spec)
        sys.path.append(str(path.resolve().parent))
        try:
            loader.exec_module(module)
        except Exception as error:  # a user's code can raise anything
            cause = f"{type(error).__name__}: {first_line(error)}"
            raise InputError(f"--plugin {path}: {cause}") from error
