"""The model of configs/default.py, with batches sized for a GPU or a TPU host.

    python -m experiments.train --config configs/accelerator.py --config.data.root=data

It takes all bins of 64 scenes in each step. It has not been run on an accelerator, so its time and
score are unknown.
"""

from ml_collections import ConfigDict

from nkf_jax.training.recipes import default


def get_config() -> ConfigDict:
    config = default.get_config()
    config.steps = 30000
    # A process makes some 15 scenes a second, and they must keep ahead of the devices.
    config.data.update(reuse=32, pool=32, workers=8, cache_megabytes=8000)
    for section in (config, *(x for x in config.phase.values() if "curriculum" in x)):
        stages = len(section.curriculum.start)
        section.curriculum.scenes = (64,) * stages
        if "bins" in section.curriculum:
            section.curriculum.bins = (0,) * stages
    for name in ("noise", "isolate", "weed"):
        config.phase[name].data.update(reuse=16, pool=6)
    return config
