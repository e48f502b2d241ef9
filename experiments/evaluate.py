"""python -m experiments.evaluate --config configs/table1.py [--workdir DIR]"""

from experiments.launch import launch
from nkf_jax.evaluation.scoring import evaluate

if __name__ == "__main__":
    launch(evaluate)
