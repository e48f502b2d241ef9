"""The last stage of the shipped denoiser of `default`, with more knocks and keys.

    python -m experiments.train --config configs/denoiser_final.py --config.init_from=runs/denoiser

It starts from a run of configs/denoiser.py, and takes the same data flags. About 70 minutes on one
core.
"""

from ml_collections import ConfigDict

from nkf_jax.training.recipes import denoiser


def last_stage(config: ConfigDict, init_from: str, steps: int) -> ConfigDict:
    config.update(init_from=init_from, seed=1, steps=steps)
    config.data.noisy.kinds.sounds = 8.0
    config.data.noisy.snr_db = (0.0, 22.0)
    # With no voice to hide it, leftover echo is what sets off a voice detector.
    config.loss.lone_noise_weight = 1.5
    config.optimizer.update(learning_rate=0.003, decay_steps=steps, final_share=0.01)
    config.validation.every = steps // 2
    return config


def get_config() -> ConfigDict:
    return last_stage(denoiser.get_config(), "runs/denoiser", 2600)
