"""What the entry points share: `--config`, `--workdir`, and one-line errors."""

import argparse
import sys
import warnings
from collections.abc import Callable
from pathlib import Path

from absl import flags, logging
from ml_collections import ConfigDict, config_flags

from nkf_jax.cli import plugins
from nkf_jax.errors import InputError
from nkf_jax.training.recipes import as_config


def _config(given: str) -> tuple[ConfigDict, Path]:
    """Also returns the usual workdir. A file's `get_config` is given what follows its colon."""
    file, colon, variant = given.partition(".py:")
    if not (colon or given.endswith(".py")):
        path = Path(given)
        return as_config(given), path if path.is_dir() else Path("runs", path.stem)
    path = Path(f"{file}.py" if colon else file)
    with plugins.blamed(f"--config {path}"):
        config = plugins.import_file(path).get_config(*[variant] * bool(colon))
    return config, Path("runs", "-".join(filter(None, [path.stem, Path(variant).name])))


def launch(run: Callable[[ConfigDict, Path], object], default: Path | None = None) -> None:
    """Calls `run(config, workdir)`."""
    parser = argparse.ArgumentParser(
        allow_abbrev=False, description=sys.modules["__main__"].__doc__
    )
    parser.add_argument(
        "--config",
        default=str(default) if default else None,
        required=not default,
        help="a file with get_config(), a recipe's name, a workdir or a weights file",
    )
    parser.add_argument("--workdir", type=Path, help="where results go; default: runs/<config>")
    parser.add_argument("--plugin", type=Path, action="append", default=[], help=plugins.HELP)
    args, others = parser.parse_known_args()
    warnings.formatwarning = lambda message, *_: f"warning: {message}\n"
    logging.set_verbosity(logging.ERROR)
    try:
        # A config may need what a plugin registers.
        plugins.load_plugins(args.plugin)
        config, workdir = _config(args.config)
        with plugins.blamed("--config"):
            argv = [sys.argv[0], *others]
            overridden = config_flags.DEFINE_config_dict("config", config, sys_argv=argv)
            rest = flags.FLAGS(argv)[1:]
        if rest:
            raise InputError(f"unexpected argument {rest[0]}")
        run(overridden.value, args.workdir or workdir)
    except InputError as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("interrupted: the same command resumes")
