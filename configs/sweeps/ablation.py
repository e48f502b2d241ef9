"""Short runs of the second generation, from random weights, each with one choice undone.

    python -m experiments.sweep --config configs/sweeps/ablation.py \
        --config.base.data.speech=data/LibriSpeech/train-clean-100

Add the other folders of configs/default_2.py, under `base`. configs/ablation.py
then scores the trials.
"""

from ml_collections import ConfigDict

from nkf_jax.training.recipes import default_2


def get_config() -> ConfigDict:
    base = default_2.get_config()
    base.steps = base.optimizer.decay_steps = base.validation.every = 700
    base.validation.scenes = 4
    base.curriculum.update(
        start=(0,),
        seconds=(2.0,),
        scenes=(12,),
        bins=(32,),
        loss_power=(0.3,),
        headset_share=(0.0,),
    )
    variants: tuple[dict[str, float], ...] = (
        {},
        {"data.device.share": 0.0},
        {"loss.echo_weight": 1.0},
        {"model.bands": 1},
        {"model.tail_taps": 1},
    )
    return ConfigDict({"base": base, "variants": variants})
