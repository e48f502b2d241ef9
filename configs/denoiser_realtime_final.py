"""The last stage of the shipped denoiser of `realtime`, as configs/denoiser_final.py.

    python -m experiments.train --config configs/denoiser_realtime_final.py \
        --config.init_from=runs/denoiser_realtime

About 45 minutes on one core.
"""

from ml_collections import ConfigDict

from nkf_jax.training.recipes import denoiser_final, denoiser_realtime


def get_config() -> ConfigDict:
    return denoiser_final.last_stage(denoiser_realtime.get_config(), "runs/denoiser_realtime", 1100)
