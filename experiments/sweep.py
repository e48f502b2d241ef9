"""python -m experiments.sweep --config configs/sweeps/NAME.py [--workdir DIR] [--index N]"""

import argparse
import sys
from pathlib import Path

from absl import flags
from ml_collections import ConfigDict

from experiments.launch import launch
from nkf_jax.training.sweeps.run import prepare, sweep
from nkf_jax.training.sweeps.slurm import submit


def run(config: ConfigDict, workdir: Path) -> None:
    if workers.value is None:
        sweep(config, workdir, index.value, storage.value)
        return
    prepare(config, workdir, index.value)
    own = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    for name in ("--slurm", "--sbatch"):
        own.add_argument(name)
    command = sys.executable, "-m", "experiments.sweep", *own.parse_known_args()[1]
    jobs = submit(command, workers.value, sbatch.value, workdir)
    print(f"submitted {', '.join(job.job_id for job in jobs)}; logs are in {workdir / 'slurm'}")


if __name__ == "__main__":
    index = flags.DEFINE_integer("index", None, "Run only this trial, counted from 0.")
    storage = flags.DEFINE_string(
        "storage", None, "A database URL. Default: a file in the workdir."
    )
    workers = flags.DEFINE_integer("slurm", None, "Submit so many workers to Slurm, and return.")
    sbatch = flags.DEFINE_multi_string("sbatch", [], "NAME=VALUE, such as partition=gpu.")
    launch(run)
