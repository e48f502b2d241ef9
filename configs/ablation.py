"""Scores the trials of configs/sweeps/ablation.py, whose workdir follows the colon.

    python -m experiments.evaluate --config configs/ablation.py:runs/ablation \
        --config.recordings='("real=AEC_CHALLENGE",)'
"""

from ml_collections import ConfigDict

from nkf_jax.training.recipes import table1

TRIALS = ("All choices", "No device simulator", "Echo weight 1", "One band", "One late tap")


def get_config(sweep: str = "runs/ablation") -> ConfigDict:
    config = table1.get_config()
    config.synthetic.update(subsets=("DT",), scenes=30)
    config.rows = tuple(f"{name}={sweep}/trial_{n:03d}" for n, name in enumerate(TRIALS))
    config.examples = 0
    return config
