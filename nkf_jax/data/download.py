"""Downloads and unpacks a LibriSpeech fold (Panayotov et al., 2015; CC BY 4.0)."""

import hashlib
import http.client
import shutil
import tarfile
import urllib.error
import urllib.request
import zlib
from pathlib import Path, PurePosixPath

from tqdm import tqdm

from nkf_jax.errors import InputError, first_line
from nkf_jax.files.workdirs import exclusive

HOME = "https://www.openslr.org/resources/12"
FOLDS = (
    "dev-clean", "dev-other", "test-clean", "test-other",
    "train-clean-100", "train-clean-360", "train-other-500",
)  # fmt: skip
_CHUNK = 1 << 16
_TIMEOUT_SECONDS = 60


def download_librispeech(fold: str, folder: Path, mirror: str | None = None) -> Path:
    """Returns `folder/LibriSpeech/fold`, which appears only once it is complete."""
    if fold not in FOLDS:
        raise InputError(f"unknown fold {fold!r}: give one of {', '.join(FOLDS)}")
    base = (mirror or HOME).rstrip("/")
    if not base.startswith(("http://", "https://")):
        raise InputError(f"--mirror must be an http or https URL, not {base!r}")
    target = folder / "LibriSpeech" / fold
    if target.exists():
        return target
    scratch = folder / f".{fold}.download"
    archive, url = scratch / f"{fold}.tar.gz", f"{base}/{fold}.tar.gz"
    with exclusive(scratch):
        try:
            checksum = _published_checksum(f"{base}/md5sum.txt", archive.name)
            _fetch(url, archive)
        except (OSError, ValueError, http.client.HTTPException) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(f"{url}: {first_line(error)}: the same command resumes") from error
        with archive.open("rb") as file:
            intact = hashlib.file_digest(file, "md5").hexdigest() == checksum
        if not intact:
            archive.unlink()
            raise InputError(f"{url}: wrong checksum: the download was deleted, so try again")
        _unpack(archive, scratch / "unpacked", target)
    shutil.rmtree(scratch)
    return target


def _published_checksum(url: str, name: str) -> str:
    with urllib.request.urlopen(url, timeout=_TIMEOUT_SECONDS) as response:
        for line in response.read(1 << 20).decode(errors="replace").splitlines():
            if (words := line.split()) and words[-1].lstrip("*") == name:
                return words[0].lower()
    raise InputError(f"{url}: lists no checksum for {name}")


def _fetch(url: str, path: Path) -> None:
    have = path.stat().st_size if path.exists() else 0
    request = urllib.request.Request(url, headers={"Range": f"bytes={have}-"} if have else {})
    try:
        response = urllib.request.urlopen(request, timeout=_TIMEOUT_SECONDS)
    except urllib.error.HTTPError as error:
        if error.code == http.HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            return  # nothing is left to fetch, and the checksum will tell
        raise
    have = have if response.status == http.HTTPStatus.PARTIAL_CONTENT else 0
    total = have + response.length if response.length is not None else None
    bar = tqdm(desc=path.name, initial=have, total=total, unit="B", unit_scale=True)
    with response, bar, path.open("ab" if have else "wb") as file:
        while chunk := response.read1(_CHUNK):
            bar.update(file.write(chunk))
    if total and path.stat().st_size < total:
        raise ConnectionError("the connection closed early")


def _unpack(archive: Path, scratch: Path, target: Path) -> None:
    """Copies out plain files only, so no link, device or mode from the archive is created."""
    shutil.rmtree(scratch, ignore_errors=True)
    try:
        with tarfile.open(archive, "r|gz") as members:
            for member in tqdm(members, "unpacking", unit="file"):
                parts = PurePosixPath(member.name).parts
                escapes = any(part == ".." or set(part) & set("/\\:") for part in parts)
                if escapes or not (member.isfile() or member.isdir()):
                    raise InputError(f"{archive}: refusing the unsafe entry {member.name!r}")
                if source := members.extractfile(member):
                    scratch.joinpath(*parts).parent.mkdir(parents=True, exist_ok=True)
                    with scratch.joinpath(*parts).open("wb") as file:
                        shutil.copyfileobj(source, file)
    except (tarfile.TarError, EOFError, zlib.error) as error:
        raise InputError(f"{archive}: damaged archive: {first_line(error)}") from error
    unpacked = scratch / "LibriSpeech"
    if not (unpacked / target.name).is_dir():
        raise InputError(f"{archive}: holds no LibriSpeech/{target.name}")
    target.parent.mkdir(exist_ok=True)
    for notice in unpacked.glob("*.TXT"):
        notice.replace(target.parent / notice.name)
    (unpacked / target.name).rename(target)
