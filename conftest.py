"""Settings for the whole test run, including the docstring examples."""

import os
import tempfile

import hypothesis
import jax
import pytest
from beartype import BeartypeConf, beartype
from jaxtyping import install_import_hook

# Annotations, array shapes included, are checked whenever a test calls the library.
typechecked = beartype(conf=BeartypeConf(is_pep484_tower=True))
install_import_hook("nkf_jax", "conftest.typechecked")
jax.config.update("jax_numpy_rank_promotion", "raise")
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=20, database=None
)
hypothesis.settings.load_profile("seeded")


def pytest_configure(config: pytest.Config) -> None:
    """Workers and subprocesses share one fresh compilation cache, and stay out of the user's."""
    if "NKF_JAX_TEST_CACHE" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["NKF_JAX_TEST_CACHE"] = folder.name
    os.environ["XDG_CACHE_HOME"] = os.environ["NKF_JAX_TEST_CACHE"]
    os.environ["JAX_COMPILATION_CACHE_DIR"] = os.environ["NKF_JAX_TEST_CACHE"] + "/xla"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
