"""The second stage of the shipped `default` weights, with more music on overdriven loudspeakers.

    python -m experiments.train --config configs/default_bass.py

It starts from the run of configs/default.py in runs/default, and takes the same data flags. About
10 minutes on one core.
"""

from ml_collections import ConfigDict

from nkf_jax.training.recipes import default


def get_config() -> ConfigDict:
    config = default.get_config()
    config.update(init_from="runs/default", init_strict=True, seed=1, steps=560)
    config.data.device.chance.update(bass_music=0.2, recorded_music=0.7)
    config.data.reuse = 5
    config.curriculum = {key: x[:1] for key, x in config.curriculum.items()}
    config.loss.lone_echo_weight = 10.0
    config.optimizer.update(learning_rate=7e-4, warmup_steps=10, decay_steps=560, average_steps=80)
    # By itself, this stage costs the voice too much.
    config.blend.update(model="runs/default", share=0.45)
    config.validation.scenes = 16
    return config
