"""A few real training steps that need no data.

    python -m experiments.train --config configs/smoke.py

About 20 s. The weights are not for use: they remove some echo, but only as quiet as its scenes.
"""

from ml_collections import ConfigDict

from configs import paper


def get_config() -> ConfigDict:
    config = paper.get_config()
    config.update(steps=180, log_every=20, checkpoint_every=60, quick_compile=True)
    config.data.update(pool=2, reuse=60)
    # Loud bins take a few hundred steps to settle.
    config.data.linear.update(rooms=("decaying",), level_db=(-20.0, -14.0))
    config.curriculum.update(
        start=(0,), seconds=(0.25,), scenes=(8,), bins=(8,), loss_power=(0.5,), headset_share=(0.0,)
    )
    config.optimizer.update(name="adam", warmup_steps=10, decay_steps=180, learning_rate=3e-3)
    config.validation.update(every=60, scenes=8, seconds=0.25)
    return config
