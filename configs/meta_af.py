"""Meta-AF, with the recipe of the shipped `meta-af` weights.

    python -m experiments.train --config configs/meta_af.py \
        --config.data.speech=data/LibriSpeech/train-clean-100

About 40 minutes on one core, to a validation ERLE of about 12 dB. docs/training.md says
where the recipe departs from its authors'.
"""

from ml_collections import ConfigDict

from configs import paper


def get_config() -> ConfigDict:
    config = paper.get_config()
    config.backend = "auto"
    config.steps = 500
    config.model = {"filter": "meta_af", "hop": 512, "partitions": 4, "hidden": 32, "layers": 2}
    config.data.update(reuse=1, pool=1)
    config.data.linear.update(double_talk=0.88, near_share=(0.8, 1.0), path_change=0.4)
    config.noise_start.share = 0.0
    config.curriculum = {
        "start": (0,),
        "seconds": (6.144,),
        "scenes": (4,),
        "bins": (0,),
        "loss_power": (1.0,),
        "headset_share": (0.0,),
    }
    config.loss = {"name": "output", "floor": 1e-7}
    # A scene has 192 frames, so each update sees the authors' unroll of 16.
    config.optimizer.update(
        updates_per_step=12,
        learning_rate=3e-3,
        warmup_steps=10,
        decay_steps=500,
        state_gradient_limit=0.0,
    )
    config.validation.update(every=100, seconds=6.144)
    config.update(log_every=10, checkpoint_every=50)
    return config
