"""python -m experiments.demo [--workdir DIR] [--model M]"""

import argparse
import sys
from pathlib import Path

from nkf_jax.cli import plugins
from nkf_jax.errors import InputError
from nkf_jax.evaluation.demo import run_demo

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Makes a scene and cancels its echo.")
    parser.add_argument("--workdir", type=Path, default=Path("demo"))
    parser.add_argument("--model", default="default")
    parser.add_argument("--plugin", type=Path, action="append", default=[], help=plugins.HELP)
    args = parser.parse_args()
    try:
        plugins.load_plugins(args.plugin)
        run_demo(args.workdir, args.model)
    except InputError as error:
        sys.exit(f"error: {error}")
