"""A workdir is a folder of this machine, or one in a Google Cloud Storage bucket."""

import os
import re
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, Any

from nkf_jax.errors import InputError, first_line, import_extra

if TYPE_CHECKING:
    Place = Path
else:
    Place = PurePath
    """A `Path`, or an `epath.Path`, which has the same methods."""

_URL = re.compile(r"([A-Za-z][\w+]+):/+(.*)", re.DOTALL)
"""`Path` makes one slash of a URL's two."""


def is_url(path: Any) -> bool:
    return bool(_URL.fullmatch(os.fsdecode(path)))


def as_place(given: str | os.PathLike[str]) -> Place:
    if not (match := _URL.fullmatch(os.fsdecode(given))):
        return Path(given)
    if match[1] != "gs" or not match[2]:
        raise InputError(f"{match[1]}://…: give a folder of this machine, or gs://BUCKET/FOLDER")
    import_extra("gcsfs")
    from etils import epath

    place, bucket = epath.Path(f"gs://{match[2]}"), match[2].partition("/")[0]
    try:
        if not epath.Path(f"gs://{bucket}").exists():
            raise FileNotFoundError("there is no such bucket, or no access to it")
    except Exception as error:  # the cloud's clients have errors of their own
        raise InputError(f"{place}: {first_line(error)}") from error
    return place
