import hashlib
import http.server
import io
import random
import tarfile
import threading
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile

from nkf_jax.cli import main
from nkf_jax.data import manifest
from nkf_jax.data.sampler import make_samplers
from nkf_jax.training.recipes import as_config
from tests.helpers import speech

AUDIO = random.Random(0).randbytes(200_000)


def tarball(name="LibriSpeech/dev-clean/1/2/1-2-3.flac", link=None):
    buffer, entry = io.BytesIO(), tarfile.TarInfo(name)
    if link:
        entry.type, entry.linkname = tarfile.SYMTYPE, link
    else:
        entry.size = len(AUDIO)
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        archive.addfile(entry, io.BytesIO(AUDIO))
    return buffer.getvalue()


@pytest.fixture
def mirror(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    site = SimpleNamespace(body=tarball(), checksum=None, cut=None, requests=0)

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            if self.path == "/md5sum.txt":
                checksum = site.checksum or hashlib.md5(site.body).hexdigest()
                body = f"0  other.tar.gz\n{checksum}  dev-clean.tar.gz\n".encode()
            else:
                body, site.requests = site.body, site.requests + 1
            self.send_response(200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body[: site.cut])

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()

        def download(status=0, fold="dev-clean"):
            url = f"http://127.0.0.1:{server.server_port}"
            assert main(["download", fold, "-o", str(tmp_path / "data"), "--mirror", url]) == status
            return capsys.readouterr().err

        site.download, site.fold = download, tmp_path / "data" / "LibriSpeech" / "dev-clean"
        yield site
        server.shutdown()


def test_a_broken_download_leaves_no_fold_and_a_whole_one_is_not_repeated(mirror):
    mirror.cut = 70_000
    assert "dev-clean.tar.gz: " in mirror.download(status=1)
    assert not mirror.fold.exists()
    mirror.cut = None
    assert "100%" in mirror.download()
    mirror.download()
    assert mirror.requests == 2
    assert (mirror.fold / "1/2/1-2-3.flac").read_bytes() == AUDIO


def test_a_wrong_checksum_or_fold_is_refused(mirror):
    mirror.checksum = "0" * 32
    assert "does not match" in mirror.download(status=1)
    assert "unknown fold" in mirror.download(status=1, fold="../x")
    assert not mirror.fold.exists()


@pytest.mark.parametrize("kind", ["relative", "absolute", "link"])
def test_an_entry_cannot_leave_the_folder(mirror, tmp_path, kind):
    outside = tmp_path / "outside"
    mirror.body = {
        "relative": tarball("../../../outside"),
        "absolute": tarball(str(outside)),
        "link": tarball("LibriSpeech/dev-clean", link=str(tmp_path)),
    }[kind]
    assert "dev-clean.tar.gz: " in mirror.download(status=1).splitlines()[-1]
    assert not outside.exists()
    assert not mirror.fold.exists()


def sentences(*names):
    """As a repository's archive. The last is noisy."""
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        for number, name in enumerate(names):
            noise = np.random.default_rng(0).normal(0, 0.02 * (name == names[-1]), 64000)
            soundfile.write(sound := io.BytesIO(), speech(number, 4) + noise, 32000, format="WAV")
            (entry := tarfile.TarInfo(f"repository-version/{name}")).size = sound.tell()
            archive.addfile(entry, io.BytesIO(sound.getvalue()))
    return buffer.getvalue()


def test_the_corpora_are_laid_out_by_the_manifest_s_rules_and_train(mirror, monkeypatch, tmp_path):
    chosen = [x for x in manifest.entries() if x.folder in ("speech/learners", "speech/german")]
    monkeypatch.setattr(manifest, "entries", lambda: chosen)
    names = [
        f"WAVE/{speaker}/{n}.WAV" for speaker, count in (("a", 14), ("b", 3)) for n in range(count)
    ]
    mirror.body, root = sentences("docs/1.WAV", *names), tmp_path / "data"
    assert "lacks speech/german" in mirror.download(status=1, fold="corpora").splitlines()[-1]
    assert not (root / "speech/german").exists()
    taken = sorted((root / "speech/learners").rglob("*.wav"))
    assert [x.parent.name for x in taken] == ["a"] * 10 + ["b"] * 2
    assert (soundfile.info(taken[0]).samplerate, soundfile.info(taken[0]).frames) == (16000, 32000)

    assert manifest.notices(str(root))[0].startswith("data.root has no speech/german: the other")
    samplers = make_samplers(as_config({"base": "smoke", "data.root": str(root)}).data)
    assert all(sampler((0,), 8000).ref.any() for sampler in samplers)
    before = manifest.digest(root / "speech/learners")
    taken[0].write_bytes(taken[1].read_bytes())
    assert manifest.digest(root / "speech/learners") != before


def test_every_source_of_the_manifest_is_credited_and_pinned():
    for source in (source for entry in manifest.entries() for source in entry.sources):
        assert all(source[:3])
        assert source.url.startswith("https://")
        assert "github" not in source.url or len(source.version) == 40
        assert not source.listed or (manifest.FOLDER / source.listed).read_text().strip()
