"""A few real training steps that need no data.

    python -m experiments.train --config configs/smoke.py

About 20 s. The weights remove some 10 dB of a plain echo, and are not for use.
"""

from ml_collections import ConfigDict

from configs import paper


def get_config() -> ConfigDict:
    config = paper.get_config()
    config.update(steps=180, log_every=20, checkpoint_every=60, quick_compile=True)
    config.data.update(pool=2, reuse=60)
    config.data.linear.update(rooms=("decaying",), level_db=(-8.0, 6.0))
    config.curriculum.update(
        start=(0,), seconds=(0.25,), scenes=(8,), bins=(8,), loss_power=(0.5,), headset_share=(0.0,)
    )
    config.optimizer.update(name="adam", warmup_steps=10, decay_steps=180, learning_rate=0.015)
    config.validation.update(every=60, scenes=8, seconds=0.25)
    return config
