"""The last stage of the shipped denoiser of `default`, with more clean and unusual voices.

    python -m experiments.train --config configs/denoiser_voices.py \
        --config.init_from=runs/denoiser_final

It takes the data flags of configs/default.py. About 40 minutes on one core.
"""

from ml_collections import ConfigDict

from configs import denoiser, denoiser_final


def get_config() -> ConfigDict:
    config = denoiser_final.last_stage(denoiser.get_config(), "runs/denoiser_final", 1400)
    config.seed = 2
    config.optimizer.learning_rate = 0.0015
    config.data.voices_share = 0.3
    config.data.noisy.least_range_db = 34.0
    config.data.noisy.quiet_snr_db = (28.0, 70.0)
    config.data.noisy.chance.quiet_room = 0.27
    return config
