"""The last stage of the shipped denoiser of `realtime`, with more double talk.

    python -m experiments.train --config configs/denoiser_realtime_final.py

It starts from the run of configs/denoiser_realtime_sounds.py in runs/denoiser_realtime_sounds, and
takes the same data flags. About 35 minutes on one core.
"""

from ml_collections import ConfigDict

from configs import denoiser_realtime_sounds


def get_config() -> ConfigDict:
    config = denoiser_realtime_sounds.get_config()
    config.update(init_from="runs/denoiser_realtime_sounds", seed=2, steps=1100)
    config.data.noisy.echo_share = 0.55
    config.data.noisy.chance.update(only_echo=0.12, voice_pauses=0.5)
    config.optimizer.update(learning_rate=0.002, warmup_steps=10, decay_steps=1100)
    config.validation.update(every=1100, scenes=16)
    return config
