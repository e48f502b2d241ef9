"""python -m experiments.train --config configs/paper.py [--workdir DIR] [--config.key=value]"""

from experiments.launch import launch
from nkf_jax.training.phases import train

if __name__ == "__main__":
    launch(train)
