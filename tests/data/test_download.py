import hashlib
import http.server
import io
import random
import tarfile
import threading
from types import SimpleNamespace

import pytest

from nkf_jax.cli import main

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
