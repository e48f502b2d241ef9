"""Cleans every pair in a folder."""

import functools
import os
import sys
from pathlib import Path

from tqdm import tqdm

from nkf_jax.commands.options import Options
from nkf_jax.commands.recording import clean_recording
from nkf_jax.data.pairs import find_groups
from nkf_jax.errors import InputError
from nkf_jax.models import load_model
from nkf_jax.storage import make_folder


def _say(name: str, line: str) -> None:
    tqdm.write(f"{name}: {line}", sys.stderr)


def clean_folder(folder: Path, out_folder: Path, options: Options) -> None:
    """Writes `ID_out`, in the microphone's format. A bad pair does not stop the others."""
    groups = find_groups(folder)
    load_model(options.model)
    inputs = {os.path.realpath(p) for g in groups for paths in g.files.values() for p in paths}
    make_folder(out_folder)
    failed = 0
    for group in tqdm(groups, "cancelling", unit="pair"):
        try:
            ref, mic = group.one("ref"), group.one("mic")
            out = out_folder / f"{group.name}_out{mic.suffix}"
            if os.path.realpath(out) in inputs:
                raise InputError(f"{out}: the output would overwrite an input")
            make_folder(out.parent)
            clean_recording(ref, mic, out, options, functools.partial(_say, group.name))
        except InputError as error:
            failed += 1
            tqdm.write(f"error: {error}", sys.stderr)
    if failed:
        raise InputError(f"{folder}: {failed} of {len(groups)} pairs failed")
