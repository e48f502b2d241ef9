"""The first 500 steps of configs/paper.py, from five seeds.

    python -m experiments.sweep --config configs/sweeps/seeds.py \
        --config.base.data.speech=data/LibriSpeech/train-clean-100

About 3 minutes.
"""

from ml_collections import ConfigDict

from nkf_jax.training.recipes import paper


def get_config() -> ConfigDict:
    base = paper.get_config()
    base.steps = 500
    base.validation.every = 250
    return ConfigDict({"base": base, "seeds": (0, 1, 2, 3, 4)})
