"""From random weights, with a batch sized for a GPU or a TPU host: all bins of 64 scenes.

    python -m experiments.train --config configs/accelerator.py \
        --config.data.speech=data/LibriSpeech/train-clean-100

Not run on an accelerator, so its time and score are unknown. The stored filter states take
about 6 GB, shared among the devices; their number must divide 64.
"""

from ml_collections import ConfigDict

from nkf_jax.training.recipes import default_2


def get_config() -> ConfigDict:
    config = default_2.get_config()
    config.steps = config.optimizer.decay_steps = 40000
    config.curriculum.update(
        start=(0,),
        seconds=(4.0,),
        scenes=(64,),
        bins=(0,),
        loss_power=(0.3,),
        headset_share=(0.15,),
    )
    # A process makes some 30 scenes a second, and they must keep ahead of the devices.
    config.data.update(reuse=32, pool=32, workers=4)
    return config
