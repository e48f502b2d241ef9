"""The phase `noise` of configs/default.py alone: a denoiser behind `data.canceller`.

    python -m experiments.train --config configs/denoiser.py --config.data.root=data

The run's weights hold the canceller too: give them as `model`, with `denoise=True`.
"""

from ml_collections import ConfigDict

from nkf_jax.training.phases import phase_config
from nkf_jax.training.recipes import default


def get_config() -> ConfigDict:
    config = phase_config(default.get_config(), "noise")
    config.data.canceller = "default"
    return config
