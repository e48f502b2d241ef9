"""What the other entry points share: `--config`, `--workdir`, and one-line errors."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path

from nkf_jax.cli import plugins, research
from nkf_jax.errors import InputError
from nkf_jax.files.places import is_url


def launch(run: Callable[..., object], default: Path | None = None, **numbers: int) -> None:
    """Calls `run(config, workdir)`, and also with each of the `numbers`, which are flags."""
    parser = argparse.ArgumentParser(
        allow_abbrev=False, description=sys.modules["__main__"].__doc__
    )
    research.add_config(parser, default)
    for name, value in numbers.items():
        parser.add_argument(f"--{name}", type=int, default=value)
    args, changes = parser.parse_known_args()
    try:
        if is_url(args.workdir or ""):
            raise InputError("--workdir: only a training or an evaluation can write to a URL")
        plugins.load_plugins(args.plugin)
        run(*research.configured(args, changes, "train"), *(getattr(args, x) for x in numbers))
    except InputError as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("interrupted: the same command resumes")
