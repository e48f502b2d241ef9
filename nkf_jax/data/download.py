"""Downloads and unpacks a LibriSpeech fold (Panayotov et al., 2015; CC BY 4.0)."""

import shutil
import tarfile
from pathlib import Path

import pooch

from nkf_jax.errors import InputError, first_line
from nkf_jax.files.workdirs import exclusive

HOME = "https://www.openslr.org/resources/12"
FOLDS = (
    "dev-clean", "dev-other", "test-clean", "test-other",
    "train-clean-100", "train-clean-360", "train-other-500",
)  # fmt: skip


def download_librispeech(fold: str, folder: Path, mirror: str | None = None) -> Path:
    """Returns `folder/LibriSpeech/fold`, which appears only once it is complete."""
    if fold not in FOLDS:
        raise InputError(f"unknown fold {fold!r}: give corpora, or one of {', '.join(FOLDS)}")
    if (target := folder / "LibriSpeech" / fold).exists():
        return target
    pooch.get_logger().setLevel("WARNING")
    base, name = (mirror or HOME).rstrip("/"), f"{fold}.tar.gz"
    with exclusive(scratch := folder / f".{fold}.download"):
        try:
            (scratch / "md5").unlink(missing_ok=True)
            words = (
                Path(pooch.retrieve(f"{base}/md5sum.txt", None, "md5", scratch)).read_text().split()
            )
            if name not in words:
                raise ValueError("md5sum.txt has no checksum for it")
            checksum = f"md5:{words[words.index(name) - 1]}"
            pooch.retrieve(f"{base}/{name}", checksum, name, scratch, progressbar=True)
            shutil.unpack_archive(scratch / name, scratch, filter="data")
            target.parent.mkdir(exist_ok=True)
            for path in (*scratch.glob("LibriSpeech/*.TXT"), scratch / "LibriSpeech" / fold):
                path.replace(target.parent / path.name)
        except (OSError, ValueError, EOFError, tarfile.TarError) as error:
            raise InputError(f"{base}/{name}: {first_line(error)}") from error
    shutil.rmtree(scratch)
    return target
