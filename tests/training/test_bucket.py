"""Workdirs in Google Cloud Storage, against an emulator on this machine."""

import socket

import pytest
from gcp_storage_emulator.server import create_server

import nkf_jax
from nkf_jax.cli import main
from tests.helpers import run

SCRIPT = """
import jax, numpy as np, nkf_jax, sys
from etils import epath
short = {"base": "smoke", "checkpoint_every": 2, "validation.scenes": 1, "init_from": "paper"}
short["model"] = nkf_jax.load("paper").config
nkf_jax.train(short | {"steps": 2}, "gs://bucket/run")
nkf_jax.train({"base": "gs://bucket/run", "steps": 6}, "gs://bucket/run")
nkf_jax.train(short | {"steps": 6}, sys.argv[1])
there, here = (nkf_jax.load(x).params for x in ("gs://bucket/run", sys.argv[1]))
jax.tree.map(np.testing.assert_array_equal, there, here)
scenes = {"subsets": ("FST",), "scenes": 1, "seconds": 1.0, "rooms": "decaying"}
config = {"rows": ("Mine=gs://bucket/run",), "synthetic": scenes, "write_scenes": True}
nkf_jax.evaluate(config, "gs://bucket/scores")
assert "Mine" in epath.Path("gs://bucket/scores/table.md").read_text()
assert '"step": 6' in epath.Path("gs://bucket/run/metrics.jsonl").read_text()
assert any(epath.Path("gs://bucket/run/tensorboard").iterdir())
try:
    nkf_jax.train("smoke", "gs://absent/run")
except ValueError as error:
    print(error)
"""


@pytest.fixture
def emulator(tmp_path):
    """The environment that keeps every client on it, with no credentials and no telemetry."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        host = f"127.0.0.1:{(port := probe.getsockname()[1])}"
    (server := create_server("127.0.0.1", port, in_memory=True, default_bucket="bucket")).start()
    yield {
        **dict.fromkeys(["STORAGE_EMULATOR_HOST", "TENSORSTORE_GCS_HTTP_URL"], f"http://{host}"),
        **dict.fromkeys(["GCE_METADATA_HOST", "GCE_METADATA_ROOT", "GCE_METADATA_IP"], host),
        **dict.fromkeys(["HOME", "CLOUDSDK_CONFIG"], str(tmp_path)),
        **dict.fromkeys(["NO_GCE_CHECK", "GCSFS_NO_TELEMETRY", "DO_NOT_TRACK"], "true"),
        "GOOGLE_APPLICATION_CREDENTIALS": str(tmp_path / "absent.json"),
        "GOOGLE_AUTH_TOKEN_FOR_TESTING": "none",
        "FSSPEC_GCS_TOKEN": "anon",
        "TENSORSTORE_GCS_BACKEND": "gcs",
        "GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT": "false",
        "no_proxy": "127.0.0.1",
    }
    server.stop()


@pytest.mark.platform
def test_a_bucket_trains_resumes_scores_and_serves_as_a_model(emulator, tmp_path):
    printed = run("-c", SCRIPT, tmp_path / "here", env=emulator)[0].decode()
    assert "gs://absent/run: there is no such bucket" in printed


@pytest.mark.parametrize("url", ["s3://bucket/run", "https://example.org/run", "gs://"])
def test_a_url_that_cannot_work_is_refused_and_becomes_no_folder(url, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for call in (nkf_jax.train, nkf_jax.sweep, lambda _, x: nkf_jax.load(x)):
        with pytest.raises(ValueError, match="give a folder of this machine, or gs://"):
            call("smoke", url)
    assert main(["download", "corpora", "-o", "gs://bucket/data", "--mirror=file:none"]) == 1
    assert not any(tmp_path.iterdir())
