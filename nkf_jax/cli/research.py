"""`nkf-jax train`, `evaluate` and `sweep`: each takes a config, changes to it, and a workdir."""

import argparse
import logging
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING

from nkf_jax.cli import plugins
from nkf_jax.errors import InputError
from nkf_jax.files.places import Place, as_place, is_url

if TYPE_CHECKING:
    from ml_collections import ConfigDict

_STORAGE = "NKF_JAX_STORAGE"


def add_config(parser: argparse.ArgumentParser, default: Path | None = None) -> None:
    parser.epilog = "--config.KEY=VALUE changes a key of the config."
    parser.add_argument(
        "--config",
        default=str(default) if default else None,
        required=not default,
        help="a shipped config's name, a file with get_config(), a workdir or a weights file",
    )
    parser.add_argument("--workdir", help="where results go; default: runs/<config>")
    parser.add_argument("--plugin", type=Path, action="append", default=[], help=plugins.HELP)


def add_sweep(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--index", type=int, help="run only this trial, counted from 0")
    parser.add_argument(
        "--storage", help=f"a database URL; default: ${_STORAGE}, or a file in the workdir"
    )
    parser.add_argument("--slurm", type=int, metavar="N", help="submit so many workers, and return")
    parser.add_argument(
        "--sbatch", action="append", default=[], metavar="NAME=VALUE", help="such as partition=gpu"
    )


def with_defaults(config: "ConfigDict", command: str, changes: Sequence[str]) -> "ConfigDict":
    from flax.traverse_util import flatten_dict

    from nkf_jax.evaluation import scoring
    from nkf_jax.training.recipes import changed
    from nkf_jax.training.sweeps import space

    schema = scoring.SCHEMA if command == "evaluate" else space.SCHEMA | {"seeds": (0,)}
    named = {x.removeprefix("--config.").partition("=")[0] for x in changes}
    absent = named & schema.keys() - flatten_dict(config.to_dict(), sep=".").keys()
    return changed(config, {key: schema[key] for key in absent})


def configured(
    args: argparse.Namespace, changes: Sequence[str], command: str
) -> tuple["ConfigDict", Place]:
    """A file's `get_config` is given what follows its colon."""
    from absl import flags
    from ml_collections import config_flags

    from nkf_jax.training.recipes import as_config

    warnings.formatwarning = lambda message, *_: f"warning: {message}\n"
    logging.getLogger("absl").setLevel(logging.ERROR)
    file, colon, variant = args.config.partition(".py:")
    if colon or file.endswith(".py"):
        path = Path(f"{file}.py" if colon else file)
        with plugins.blamed(f"--config {path}"):
            config = plugins.import_file(path).get_config(*[variant] * bool(colon))
        workdir = Path("runs", "-".join(filter(None, [path.stem, Path(variant).name])))
    else:
        config, name = as_config(file, command), PurePosixPath(file)
        is_workdir = os.path.isdir(file) or (is_url(file) and not name.suffix)
        workdir = as_place(file) if is_workdir else Path("runs", name.stem.replace(":", "-"))
    # A key that the config leaves to its default can be changed too.
    if command in ("evaluate", "sweep"):
        config = with_defaults(config, command, changes)
    with plugins.blamed("--config"):
        values, argv = flags.FlagValues(), [command, *changes]
        held = config_flags.DEFINE_config_dict("config", config, flag_values=values, sys_argv=argv)
        rest = values(argv)[1:]
    if rest:
        raise InputError(f"unexpected argument {rest[0]}")
    return held.value, as_place(args.workdir) if args.workdir else workdir


def train(args: argparse.Namespace) -> None:
    from nkf_jax.training import dry_run, phases

    config, workdir = configured(args, args.changes, "train")
    if args.dry_run:
        dry_run.dry_run(config)
    else:
        phases.train(config, workdir)


def evaluate(args: argparse.Namespace) -> None:
    from nkf_jax.evaluation import scoring, tables

    config, workdir = configured(args, args.changes, "evaluate")
    if args.dry_run:
        _, systems, test_sets = scoring.plan(config)
        print(
            f"{len(systems)} row(s), on:",
            *tables.protocol(tables.Results(systems, test_sets, {})),
            sep="\n",
        )
    else:
        scoring.evaluate(config, workdir)


def sweep(args: argparse.Namespace) -> None:
    from nkf_jax.training import dry_run
    from nkf_jax.training.sweeps import slurm, worker

    config, workdir = configured(args, args.changes, "sweep")
    if args.dry_run:
        space = worker.planned(config)[1]
        dry_run.dry_run(space.config(space.fixed[0]), len(space.fixed))
    elif args.slurm is None:
        worker.sweep(config, workdir, args.index, args.storage or os.environ.get(_STORAGE))
    else:
        worker.prepare(config, workdir, args.index)
        if args.storage:
            # It may hold a password, and a job's command is printed to its log.
            os.environ[_STORAGE] = args.storage
        own = {
            "config": [args.config],
            "workdir": [workdir],
            "index": [args.index],
            "plugin": args.plugin,
        }
        given = (f"--{name}={x}" for name, values in own.items() for x in values if x is not None)
        command = sys.executable, "-m", "nkf_jax", "sweep", *given, *args.changes
        jobs = slurm.submit(command, args.slurm, args.sbatch, workdir)
        print(f"submitted {', '.join(job.job_id for job in jobs)}; logs are in {workdir / 'slurm'}")
