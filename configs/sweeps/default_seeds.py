"""The first 2,500 steps of configs/default_2.py, from four seeds.

    python -m experiments.sweep --config configs/sweeps/default_seeds.py \
        --config.base.data.speech=data/LibriSpeech/train-clean-100

Add the other folders of configs/default_2.py, under `base`. About 70 minutes on one core.
Their validation ERLEs are 19.9, 19.6, 19.5 and 19.6 dB, with no step skipped.
"""

from ml_collections import ConfigDict

from nkf_jax.training.recipes import default_2


def get_config() -> ConfigDict:
    base = default_2.get_config()
    base.steps = 2500
    return ConfigDict({"base": base, "seeds": (0, 1, 2, 3)})
