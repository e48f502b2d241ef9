"""Finds a C compiler, and loads what it builds."""

import contextlib
import ctypes
import importlib.util
import logging
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

from nkf_jax.backends import cache
from nkf_jax.errors import BuildError, UnsupportedError, first_line

SUPPORT = Path(__file__).with_name("support")
_LIBRARY = "nkf.dll" if sys.platform == "win32" else "nkf.so"


def whole_source(
    settings: Mapping[str, object], tables: str, parts: Sequence[str], *callers: str
) -> str:
    """One C file, with the generated `parts` between what they call and what calls them."""

    def read(*names: str) -> list[str]:
        return [(SUPPORT / name).read_text("utf-8") for name in names]

    defines = "".join(f"#define {name} {value}\n" for name, value in settings.items())
    called = read("scalars.c", "rows.c", "products.c", "tiles.c", "unit.c")
    return "\n".join([*read("vectors.c"), defines, tables, *called, *parts, *read(*callers)])


def zig() -> list[str] | None:
    return [sys.executable, "-m", "ziglang", "cc"] if importlib.util.find_spec("ziglang") else None


def require_zig(kind: str) -> list[str]:
    if (command := zig()) is None:
        raise BuildError(f"--format {kind} needs ziglang: pip install ziglang")
    return command


def _compilers() -> Iterator[list[str]]:
    """`CC` if it is set, and otherwise the system's, then ziglang's."""
    if chosen := os.environ.get("CC", "").strip():
        try:
            words = shlex.split(chosen, posix=sys.platform != "win32")
        except ValueError as error:
            raise BuildError(f"$CC is not a command: {first_line(error)}") from error
        yield words
        return
    yield from [[path] for name in ("cc", "gcc", "clang") if (path := shutil.which(name))][:1]
    if command := zig():
        yield command


def target_flags() -> list[str]:
    if chosen := os.environ.get("NKF_CFLAGS"):
        return chosen.split()
    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    return ["-O2", "-march=native"] if is_x86 else ["-O2"]


def compile_source(command: Sequence[str], source: str, flags: Sequence[str], name: str) -> bytes:
    try:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "nkf.c").write_text(source, "utf-8")
            done = subprocess.run(
                [*command, "nkf.c", *flags, "-o", name],
                cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, text=True,
                errors="replace", check=False,
            )  # fmt: skip
            if done.returncode:
                lines = done.stderr.splitlines() or [f"exit status {done.returncode}"]
                raise BuildError(
                    f"{command[0]} failed: {next((x for x in lines if 'error' in x), lines[-1])}"
                )
            return Path(folder, name).read_bytes()
    except OSError as error:
        raise BuildError(f"cannot run {command[0]}: {first_line(error)}") from error


def build_library(source: Callable[[], str], flags: Sequence[str]) -> bytes:
    failure = BuildError("no C compiler was found: install one, or pip install ziglang")
    text = None
    for command in _compilers():
        text = text or source()
        try:
            return compile_source(command, text, [*flags, "-shared", "-fPIC", "-lm"], _LIBRARY)
        except BuildError as error:
            failure = error
    raise failure


def _open(code: bytes) -> ctypes.CDLL:
    """From a private copy, so that nothing done to the cache can reach a running program."""
    problem = OSError("no folder to load it from")
    # Either folder may be on a file system that forbids running code.
    for parent in dict.fromkeys([cache.cache_folder(), None]):
        try:
            with tempfile.TemporaryDirectory(dir=parent, ignore_cleanup_errors=True) as folder:
                Path(folder, _LIBRARY).write_bytes(code)
                return ctypes.CDLL(str(Path(folder, _LIBRARY)))
        except OSError as error:
            problem = error
    raise BuildError(f"cannot load the compiled code: {first_line(problem)}")


def place_in_cache(key: object, flags: Sequence[str] = ()) -> Path | None:
    flags = [*target_flags(), *flags]
    return cache.entry_path((key, flags), is_portable=not any("native" in flag for flag in flags))


def cached_library(
    key: object, source: Callable[[], str], flags: Sequence[str] = ()
) -> ctypes.CDLL:
    """`source` is called only if the cache has nothing for `key`."""
    path, flags = place_in_cache(key, flags), [*target_flags(), *flags]
    with cache.building(path):
        if code := cache.read_entry(path):
            with contextlib.suppress(BuildError):
                return _open(code)
        problem = cache.why_unused(path)
        try:
            code = build_library(source, flags)
        except BuildError as error:
            if problem and not isinstance(error, UnsupportedError):
                raise BuildError(f"{problem}, and {error}") from error
            raise
        cache.write_entry(path, code)
    if problem:
        logging.getLogger("nkf_jax").warning("notice: %s", problem)
    return _open(code)


def load_library(source: str, flags: Sequence[str] = ()) -> ctypes.CDLL:
    return cached_library(source, lambda: source, flags)


def can_build() -> bool:
    with contextlib.suppress(BuildError):
        return load_library("int nkf_works(void) { return 1; }\n") is not None
    return False
