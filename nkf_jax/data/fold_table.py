"""`meta.csv` of the AEC Challenge's synthetic fold, as it comes or as a spreadsheet saves it."""

import csv
import functools
import io
import math
import re
from pathlib import Path

from nkf_jax.errors import InputError, first_line
from nkf_jax.files.pairs import Group

_NEEDED = "fileid", "split", "nearend_scale"


def _text(data: bytes) -> str:
    """The columns that matter are ASCII in every code page."""
    is_wide = data[:2] in (b"\xff\xfe", b"\xfe\xff")
    text = data.decode("utf-16" if is_wide else "utf-8-sig", errors="replace")
    return re.sub(r"\A\s*(\"?sep=.\"?\s*)?", "", text)


@functools.lru_cache(maxsize=4)
def _rows(path: Path, version: tuple[int, int]) -> dict[int, dict[str, str]]:
    try:
        text = _text(path.read_bytes())
        separator = max(",;\t", key=re.split(r"[\r\n]", text, maxsplit=1)[0].count)
        reader = csv.reader(
            io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True
        )
        lines = [[cell.strip().lower() for cell in line] for line in reader]
    except (OSError, csv.Error) as error:
        raise InputError(f"{path}: cannot read: {first_line(error)}") from error
    header, *lines = [line for line in lines if any(line)] or [[]]
    for name in (name for name in _NEEDED if header.count(name) != 1):
        raise InputError(f"{path}: needs one column named {name}, and has {header.count(name)}")
    rows: dict[int, dict[str, str]] = {}
    for number, line in enumerate(lines, 2):
        if any(line[len(header) :]):
            raise InputError(f"{path}: row {number} has more cells than the header")
        row = dict(zip(header, line + [""] * len(header), strict=False))
        if not (whole := re.fullmatch(r"([0-9]+)([.,]0{1,2})?", row["fileid"])):
            raise InputError(f"{path}: row {number} has the fileid {row['fileid']!r:.40}")
        if rows.setdefault(int(whole[1]), row) != row:
            raise InputError(f"{path}: the fileid {whole[1]} has two different rows")
    return rows


def _row(group: Group) -> tuple[Path, int, dict[str, str]] | None:
    """None for a clip that is not of such a fold."""
    named = re.fullmatch(r"(.*/)?fileid_([0-9]+)", group.name)
    if not named or not (path := group.one("mic").parent.with_name("meta.csv")).exists():
        return None
    number, status = int(named[2]), path.stat()
    if (row := _rows(path, (status.st_mtime_ns, status.st_size)).get(number)) is None:
        raise InputError(f"{path}: has no row for the fileid {number}")
    return path, number, row


def split_of(group: Group) -> str | None:
    if not (found := _row(group)):
        return None
    path, number, row = found
    if row["split"] not in ("train", "test"):
        raise InputError(
            f"{path}: the split of fileid {number} is {row['split']!r:.40}, not train or test"
        )
    return row["split"]


def near_scale(group: Group) -> float | None:
    """The fold stores its talker before scaling."""
    if not (found := _row(group)):
        return None
    path, number, row = found
    text = row["nearend_scale"].replace(",", ".")
    if not (
        re.fullmatch(r"\+?([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?", text)
        and math.isfinite(float(text))
    ):
        raise InputError(
            f"{path}: the nearend_scale of fileid {number} is {text!r:.40}, not a finite number"
        )
    return float(text)
