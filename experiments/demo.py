"""python -m experiments.demo [--workdir DIR] [--model M]"""

import argparse
import sys
from pathlib import Path

from nkf_jax.errors import InputError
from nkf_jax.evaluation.demo import run_demo

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Makes a scene and cancels its echo.")
    parser.add_argument("--workdir", type=Path, default=Path("demo"))
    parser.add_argument("--model", default="default")
    args = parser.parse_args()
    try:
        run_demo(args.workdir, args.model)
    except InputError as error:
        sys.exit(f"error: {error}")
