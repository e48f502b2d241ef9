"""python -m experiments.sweep --config configs/sweeps/NAME.py [--workdir DIR] [--index N]"""

from absl import flags

from experiments.launch import launch
from nkf_jax.training.sweep import sweep

if __name__ == "__main__":
    index = flags.DEFINE_integer("index", None, "Run only this trial, counted from 0.")
    launch(lambda config, workdir: sweep(config, workdir, index.value))
