"""The last stage of the shipped `default` weights, which makes the model cheaper.

    python -m experiments.train --config configs/default_final.py --config.init_from=runs/default

It starts from a run of configs/default.py, and takes the same data flags. About 30 minutes on one
core; docs/model-card.md has its validation ERLE.
"""

from ml_collections import ConfigDict

from configs import default


def get_config() -> ConfigDict:
    config = default.get_config()
    config.update(init_from="runs/default", init_strict=True, seed=1, steps=2200)
    config.model.update(groups=((1000, 1), (2000, 2), (4000, 8), (8000, 16)), context_every=2)
    config.curriculum.update(
        start=(0, 1700),
        seconds=(8.0, 12.0),
        scenes=(12, 10),
        bins=(80, 80),
        loss_power=(0.3, 0.3),
        headset_share=(0.07, 0.1),
    )
    config.optimizer.update(learning_rate=1.2e-3, decay_steps=2200, average_steps=200)
    config.after_training.masking_threshold = 0.3
    config.validation.every = 1100
    return config
