"""python -m experiments.tune --config configs/tune.py [--workdir DIR]"""

from experiments.launch import launch
from nkf_jax.evaluation.tuning import tune

if __name__ == "__main__":
    launch(tune)
