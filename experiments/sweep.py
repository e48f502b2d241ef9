"""python -m experiments.sweep --config configs/sweeps/NAME.py [--workdir DIR] [--index N]"""

import argparse
import os
import sys
from pathlib import Path

from absl import flags
from ml_collections import ConfigDict

from experiments.launch import launch
from nkf_jax.training.sweeps.slurm import submit
from nkf_jax.training.sweeps.worker import prepare, sweep

_STORAGE = "NKF_JAX_STORAGE"


def run(config: ConfigDict, workdir: Path) -> None:
    if workers.value is None:
        sweep(config, workdir, index.value, storage.value or os.environ.get(_STORAGE))
        return
    prepare(config, workdir, index.value)
    own = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    for name in ("--slurm", "--sbatch", "--storage"):
        own.add_argument(name)
    command = sys.executable, "-m", "experiments.sweep", *own.parse_known_args()[1]
    if storage.value:
        # It may hold a password, and a job's command is printed to its log and stored beside it.
        os.environ[_STORAGE] = storage.value
    jobs = submit(command, workers.value, sbatch.value, workdir)
    print(f"submitted {', '.join(job.job_id for job in jobs)}; logs are in {workdir / 'slurm'}")


if __name__ == "__main__":
    index = flags.DEFINE_integer("index", None, "Run only this trial, counted from 0.")
    storage = flags.DEFINE_string(
        "storage", None, f"A database URL. Default: ${_STORAGE}, or a file in the workdir."
    )
    workers = flags.DEFINE_integer("slurm", None, "Submit so many workers to Slurm, and return.")
    sbatch = flags.DEFINE_multi_string("sbatch", [], "NAME=VALUE, such as partition=gpu.")
    launch(run)
