"""Lays out a `data.root` from the manifest's public sources, as 16-bit WAV files at 16 kHz."""

import collections
import hashlib
import io
import re
import shutil
import sys
import tarfile
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path, PurePosixPath

import numpy as np
import pooch
import scipy.io
import soundfile

from nkf_jax.data import manifest
from nkf_jax.data.corpus import dynamic_range_db
from nkf_jax.data.manifest import Entry, Origin
from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.errors import InputError, first_line
from nkf_jax.files.samples import Signal, quantise, resample
from nkf_jax.files.workdirs import exclusive

_AIR_RATE = 48000
_FAILURES = OSError, ValueError, EOFError, KeyError, tarfile.TarError, zipfile.BadZipFile


def _members(path: Path, name: str) -> Iterator[tuple[str, Callable[[], bytes]]]:
    """Nothing is unpacked, so no entry can choose where it goes."""
    if name.endswith(".zip"):
        with zipfile.ZipFile(path) as zipped:
            yield from ((x, lambda x=x: zipped.read(x)) for x in zipped.namelist())
    elif name.endswith(".tar.gz"):
        with tarfile.open(path) as tar:
            files = ((x.name, tar.extractfile(x)) for x in tar if x.isfile())
            yield from ((member, file.read) for member, file in files if file)
    else:
        yield name, path.read_bytes


def _decoded(member: str, data: bytes, seconds: float) -> Signal:
    """No peak reaches full scale. Files at 48 kHz, like AIR's faint ones, are raised to it."""
    if member.endswith(".mat"):
        signal, rate = scipy.io.loadmat(io.BytesIO(data))["h_air"].ravel(), _AIR_RATE
    else:
        channels, rate = soundfile.read(io.BytesIO(data), always_2d=True)
        signal = channels[:, 0]
    signal = resample(signal[: round(seconds * rate)], rate, SCENE_RATE)
    return signal / max(1.01 * np.abs(signal).max(initial=0), 1e-9 if rate == _AIR_RATE else 1)


def _take(source: Origin, archive: Path, folder: Path) -> None:
    pattern, by_speaker = re.compile(f"(.*/)?{source.files}"), collections.defaultdict(list)
    wanted = (manifest.FOLDER / source.listed).read_text().splitlines() if source.listed else []
    left = set(wanted)
    for member, read in _members(archive, source.url.rpartition("/")[2]):
        match, stem = pattern.fullmatch(member), PurePosixPath(member).stem
        if not match or (wanted and stem not in left):
            continue
        try:
            signal = _decoded(member, read(), source.seconds)
        except soundfile.SoundFileError as error:
            print(f"leaving out {member!r}: {first_line(error)}", file=sys.stderr)
            continue
        left.discard(stem)
        if signal.any() and dynamic_range_db(signal) >= source.least_range_db:
            speaker, name = (
                re.sub(r"[^\w-]", "_", match.groupdict().get(x, "")) for x in ("speaker", "name")
            )
            (folder / speaker).mkdir(parents=True, exist_ok=True)
            by_speaker[speaker].append(path := folder / speaker / f"{name}.wav")
            soundfile.write(path, quantise(signal, 16), SCENE_RATE, "PCM_16")
    if left or not by_speaker:
        raise ValueError(f"it lacks {min(left, default='the files of the manifest')}")
    for paths in by_speaker.values():
        paths.sort(key=lambda path: hashlib.sha256(path.name.encode()).digest())
        for path in paths[source.most or len(paths) :]:
            path.unlink()


def _lay_out(entry: Entry, root: Path, mirror: str | None) -> None:
    """The corpus appears only once it is complete."""
    with exclusive(scratch := root / ".download"):
        shutil.rmtree(folder := scratch / "corpus", ignore_errors=True)
        for source in entry.sources:
            url = source.url.format(version=source.version)
            url = f"{mirror.rstrip('/')}/{url.partition('://')[2]}" if mirror else url
            checksum = source.version if source.version.startswith("sha256:") else None
            try:
                archive = Path(pooch.retrieve(url, checksum, path=scratch, progressbar=True))
                try:
                    _take(source, archive, folder)
                finally:
                    archive.unlink()
            except _FAILURES as error:
                raise InputError(f"{url}: {first_line(error)}") from error
        (root / entry.folder).parent.mkdir(exist_ok=True)
        folder.replace(root / entry.folder)
    shutil.rmtree(scratch)


def lay_out(root: Path, mirror: str | None, corpora: Sequence[Entry]) -> Path:
    """Those that `root` has already are kept. One that fails does not stop the others."""
    pooch.get_logger().setLevel("WARNING")
    failed = []
    for entry in (entry for entry in corpora if not (root / entry.folder).exists()):
        print(f"{entry.folder}:", "; ".join(x.credit for x in entry.sources), file=sys.stderr)
        try:
            _lay_out(entry, root, mirror)
        except InputError as error:
            print(f"failed: {error}", file=sys.stderr)
            failed.append(entry.folder)
    if failed:
        raise InputError(f"{root} lacks {', '.join(failed)}: the same command tries those again")
    return root
