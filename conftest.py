"""Settings for the whole test run, including the docstring examples."""

import os
import signal
import tempfile
import typing

import hypothesis
import jax
import pytest
from beartype import BeartypeConf, beartype
from jaxtyping import install_import_hook


def _simplify_bases(hint: object) -> None:
    """Beartype cannot read `NamedTuple` among the bases of a generic class."""
    kind = typing.get_origin(hint) or hint
    if typing.NamedTuple in (bases := getattr(kind, "__orig_bases__", ())) and len(bases) > 1:
        kind.__orig_bases__ = bases[1:]
    for inner in hint if isinstance(hint, list) else typing.get_args(hint):
        _simplify_bases(inner)


def typechecked(function: typing.Callable) -> typing.Callable:
    """Annotations, array shapes included, are checked whenever a test calls the library."""
    _simplify_bases(list(function.__annotations__.values()))
    return beartype(function, conf=BeartypeConf(is_pep484_tower=True))


# The C generator is left to mypy: it makes so many calls that checking each would double a build.
_CHECKED = (
    "cli", "evaluation", "training", "runtime", "backends.jax", "exports.onnx", "data",
    "functional", "weights", "pipeline", "denoiser", "filters", "networks", "dsp", "files",
)  # fmt: skip
install_import_hook([f"nkf_jax.{name}" for name in _CHECKED], "conftest.typechecked")
jax.config.update("jax_numpy_rank_promotion", "raise")
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=20, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _signals_stay_as_they_are() -> typing.Iterator[None]:
    """The command turns SIGTERM into an exception, which would end one test and not the run."""
    before = signal.getsignal(signal.SIGTERM)
    yield
    signal.signal(signal.SIGTERM, before)


def pytest_configure(config: pytest.Config) -> None:
    """Workers and subprocesses share one fresh compilation cache, and stay out of the user's."""
    if "NKF_JAX_TEST_CACHE" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["NKF_JAX_TEST_CACHE"] = folder.name
    os.environ["XDG_CACHE_HOME"] = os.environ["NKF_JAX_TEST_CACHE"]
    os.environ["JAX_COMPILATION_CACHE_DIR"] = os.environ["NKF_JAX_TEST_CACHE"] + "/xla"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_platforms", os.environ.setdefault("JAX_PLATFORMS", "cpu"))
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
