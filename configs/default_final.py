"""The shipped `default` weights: a finished run of configs/default.py, blended with its start.

    python -m experiments.train --config configs/default_final.py --workdir runs/default

Give it that run's workdir and data flags. It trains nothing more, and writes the weights again.
"""

from ml_collections import ConfigDict

from configs import default


def get_config() -> ConfigDict:
    config = default.get_config()
    # On real devices the blend beats both of its parts. More would lose quiet words.
    config.blend.update(model="default-2", share=0.4)
    config.after_training.update(lenience=0.25, floor_lift=1.3, mute_depth=2e-3)
    return config
