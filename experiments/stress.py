"""python -m experiments.stress --config configs/stress.py [--workdir DIR]"""

from experiments.launch import launch
from nkf_jax.evaluation.stress import stress

if __name__ == "__main__":
    launch(stress)
