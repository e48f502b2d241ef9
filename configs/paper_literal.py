"""The training recipe as the paper and its authors state it, on a sample of the bins.

    python -m experiments.train --config configs/paper_literal.py \
        --config.data.speech=data/LibriSpeech/train-clean-100

White-noise rooms, 1 s scenes, squared error, and Adam at its default rate. It is kept for
comparison: docs/training.md lists how configs/paper.py departs from it, and what that gains.
"""

from ml_collections import ConfigDict

from configs import paper


def get_config() -> ConfigDict:
    config = paper.get_config()
    config.data.low_bin_bias = 1.0
    config.data.linear.update(
        rooms=("white",),
        unit_norm_rooms=True,
        level_db=(0.0, 0.0),
        echo_db=(0.0, 0.0),
        ser_db=(-5.0, 5.0),
        double_talk=1.0,
        near_share=(0.5, 1.0),
        path_change=0.0,
    )
    config.noise_start.share = 0.5
    config.curriculum.update(
        start=(0, 1200),
        seconds=(0.4, 1.0),
        scenes=(16, 16),
        bins=(16, 16),
        loss_power=(1.0, 1.0),
        headset_share=(0.0, 0.0),
    )
    config.optimizer.update(
        name="adam", learning_rate=1e-3, warmup_steps=0, final_share=1.0, state_gradient_limit=0.0
    )
    return config
