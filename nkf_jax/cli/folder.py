"""Cleans every pair in a folder."""

import functools
import os
from pathlib import Path

from tqdm import tqdm

from nkf_jax.cli.cancel_command import clean_recording
from nkf_jax.cli.messages import Messages
from nkf_jax.cli.options import Options
from nkf_jax.errors import InputError
from nkf_jax.files.pairs import find_groups
from nkf_jax.files.storage import holds_something, make_folder
from nkf_jax.weights.find import find_model


def clean_folder(
    folder: Path, out_folder: Path, options: Options, found: dict[str, object]
) -> None:
    """Writes `ID_out`, in the microphone's format. A bad pair stops no other.

    `found` gains each pair's findings.
    """
    messages = Messages()

    def say(name: object, line: str) -> None:
        tqdm.write(f"{name}: {line}".replace("\n", "\\n"), messages)

    groups = find_groups(folder, lambda path, why: say("warning", f"{path} was not used: {why}"))
    find_model(options.model)
    inputs = {os.path.realpath(p) for g in groups for paths in g.files.values() for p in paths}
    make_folder(out_folder)
    failed = 0
    for group in tqdm(groups, "cancelling", unit="pair", file=messages):
        try:
            ref, mic = group.one("ref"), group.one("mic")
            out = out_folder / f"{group.name}_out{mic.suffix}"
            if os.path.realpath(out) in inputs:
                raise InputError(f"{out}: the output would overwrite an input")
            if holds_something(out) and not options.force:
                say(group.name, f"skipped, since {out} exists: --force cleans it again")
                continue
            make_folder(out.parent)
            tell = functools.partial(say, group.name)
            found[group.name] = clean_recording(ref, mic, out, options, tell)
        except InputError as error:
            failed += 1
            found[group.name] = {"error": str(error)}
            say("error", str(error))
    if failed:
        raise InputError(f"{folder}: {failed} of {len(groups)} pairs failed")
