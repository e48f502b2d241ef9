"""The last stage of the shipped `default` weights, with more double talk.

    python -m experiments.train --config configs/default_final.py

It starts from the run of configs/default_bass.py in runs/default_bass, and takes the same data
flags. About half an hour on one core; docs/model-card.md has its validation ERLE.
"""

from ml_collections import ConfigDict

from nkf_jax.training.recipes import default_bass


def get_config() -> ConfigDict:
    config = default_bass.get_config()
    config.update(init_from="runs/default_bass", seed=2, steps=1900)
    config.data.device.chance.update(bass_music=0.07, near_talker=0.8, movement=0.45)
    config.data.device.share = 0.78
    config.loss.lone_echo_weight = 8.0
    config.optimizer.update(learning_rate=9e-4, decay_steps=1900, average_steps=200)
    config.blend.update(model="runs/default_bass", share=0.3)
    return config
