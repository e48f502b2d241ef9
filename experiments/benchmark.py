"""python -m experiments.benchmark [--workdir DIR] [--config.key=value]"""

import os
import sys
from pathlib import Path

if __name__ == "__main__":
    # Before the imports, since libraries size their thread pools as they load.
    if hasattr(os, "sched_setaffinity") and "accelerator" not in " ".join(sys.argv):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

    from experiments.launch import launch
    from nkf_jax.evaluation.benchmark.parts import benchmark

    launch(benchmark, Path(__file__).parents[1] / "configs" / "benchmark.py")
