"""A few real training steps that need no data.

    python -m experiments.train --config configs/smoke.py

Under 45 s, mostly compiling. The validation loss falls; the weights are not for use.
"""

from ml_collections import ConfigDict

from configs import paper


def get_config() -> ConfigDict:
    config = paper.get_config()
    config.update(steps=60, log_every=10, checkpoint_every=20)
    config.data.update(pool=2, reuse=20)
    config.data.linear.rooms = ("decaying",)
    config.curriculum.update(start=(0,), seconds=(0.25,), scenes=(8,), bins=(8,), loss_power=(0.5,))
    config.optimizer.update(name="adam", warmup_steps=10, decay_steps=60, learning_rate=3e-3)
    config.validation.update(every=20, scenes=2, seconds=0.5)
    return config
