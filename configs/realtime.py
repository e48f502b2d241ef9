"""The `default` model's architecture at 20 ms of latency, with the recipe of the shipped weights.

    python -m experiments.train --config configs/realtime.py

It takes the data flags of configs/default.py. About 80 minutes on one core, to a validation ERLE of
about 18 dB.
"""

from ml_collections import ConfigDict

from configs import default


def get_config() -> ConfigDict:
    config = default.get_config()
    config.steps = 7500
    # Three times as many frames a second leave less time for the networks in each.
    config.model.update(
        window=320,
        hop=80,
        taps=6,
        tail_taps=8,
        width=12,
        bands=16,
        band_hidden=24,
        spectrum_hidden=48,
    )
    config.after_training.update(masking_threshold=0.15)
    config.data.update(low_bin_bias=1.5)
    config.data.stereo.update(start=3000, every=10)
    config.curriculum = {
        "start": (0, 1500, 7000),
        "seconds": (3.6, 7.2, 10.8),
        "scenes": (8, 8, 8),
        "bins": (24, 28, 32),
        "loss_power": (0.3, 0.3, 0.3),
        "headset_share": (0.03, 0.08, 0.12),
    }
    config.loss.update(segment_frames=12, floor=3e-7, headset_weight=10.0)
    config.optimizer.update(decay_steps=7500, updates_per_step=6)
    config.validation.update(scenes=32)
    return config
