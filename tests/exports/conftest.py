import functools

import pytest

from nkf_jax.cli import main


@pytest.fixture(scope="session")
def exported(tmp_path_factory):
    @functools.cache
    def export(kind, model, *flags):
        folder = tmp_path_factory.mktemp(kind)
        assert main(["export", "--format", kind, "--model", model, "-o", str(folder), *flags]) == 0
        return folder

    return export
