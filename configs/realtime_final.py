"""The last stage of the shipped `realtime` weights, on longer calls.

    python -m experiments.train --config configs/realtime_final.py

It starts from the run of configs/realtime.py in runs/realtime, and takes the same data flags. About
10 minutes on one core; docs/model-card.md has its validation ERLE.
"""

from ml_collections import ConfigDict

from nkf_jax.training.recipes import realtime


def get_config() -> ConfigDict:
    config = realtime.get_config()
    config.update(init_from="runs/realtime", init_strict=True, seed=1, steps=400)
    config.data.device.chance.update(headphones_go_in=0.03, quiet_interruption=0.12)
    config.curriculum.update(
        start=(0,),
        seconds=(12.0,),
        scenes=(8,),
        bins=(40,),
        loss_power=(0.3,),
        headset_share=(0.12,),
    )
    config.loss.update(echo_weight=2.0, lone_echo_weight=9.0)
    config.optimizer.update(learning_rate=8e-4, warmup_steps=10, decay_steps=400, average_steps=60)
    config.after_training.update(groups=((1600, 1), (3200, 2), (8000, 12)))
    config.blend.update(model="realtime-2", share=0.4)
    config.validation.update(scenes=16, keeps="last")
    return config
