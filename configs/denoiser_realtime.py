"""The phase `noise` of configs/realtime.py alone: a denoiser behind `data.canceller`.

    python -m experiments.train --config configs/denoiser_realtime.py --config.data.root=data

The run's weights hold the canceller too: give them as `model`, with `denoise=True`.
"""

from ml_collections import ConfigDict

from nkf_jax.training.phases import phase_config
from nkf_jax.training.recipes import realtime


def get_config() -> ConfigDict:
    config = phase_config(realtime.get_config(), "noise")
    config.data.canceller = "realtime"
    return config
