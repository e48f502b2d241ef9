"""What the entry points share: `--config`, `--workdir`, and one-line errors."""

import argparse
import sys
import warnings
from collections.abc import Callable
from pathlib import Path

from absl import app, flags, logging
from ml_collections import ConfigDict, config_flags

from nkf_jax.cli import plugins
from nkf_jax.errors import InputError, first_line


def launch(run: Callable[[ConfigDict, Path], object], default: Path | None = None) -> None:
    """Calls `run(config, workdir)`. The workdir defaults to runs/<name of the config>."""
    config = config_flags.DEFINE_config_file(
        "config", str(default) if default else None, "A file with get_config()."
    )
    workdir = flags.DEFINE_string("workdir", None, "Where results go. Default: runs/<config>.")

    flags.DEFINE_multi_string("plugin", [], plugins.HELP)
    warnings.formatwarning = lambda message, *_: f"warning: {message}\n"

    def parse(argv: list[str]) -> list[str]:
        # A config may need what a plugin registers.
        early = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
        early.add_argument("--plugin", type=Path, action="append", default=[])
        try:
            plugins.load_plugins(early.parse_known_args(argv[1:])[0].plugin)
        except InputError as error:
            sys.exit(f"error: {error}")
        try:
            rest = flags.FLAGS(argv)
            if config.value is None:
                raise InputError("--config is required")
            # A config that failed to load raises only when it is used.
            config.value.to_dict()
        except Exception as error:  # a config file can raise anything
            cause = " ".join(str(error).split())[:300] or first_line(error)
            sys.exit(f"error: --config: {cause}")
        if rest[1:]:
            sys.exit(f"error: unexpected argument {rest[1]}")
        return rest

    def main(_: list[str]) -> None:
        logging.set_verbosity(logging.ERROR)
        file, _colon, variant = config_flags.get_config_filename(flags.FLAGS["config"]).partition(
            ".py:"
        )
        name = "-".join(filter(None, [Path(file).stem, Path(variant).name]))
        try:
            run(config.value, Path(workdir.value or Path("runs", name)))
        except InputError as error:
            sys.exit(f"error: {error}")
        except KeyboardInterrupt:
            sys.exit("interrupted: the same command resumes")

    app.run(main, flags_parser=parse)
