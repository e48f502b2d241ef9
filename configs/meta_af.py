"""Meta-AF, with the recipe of the shipped `meta-af` weights.

    python -m experiments.train --config configs/meta_af.py \
        --config.data.speech=data/LibriSpeech/train-clean-100

About 40 minutes on one core, to a validation ERLE of about 12 dB. docs/training.md says
where the recipe departs from its authors'.
"""

from ml_collections import ConfigDict

from nkf_jax.training.recipes import base


def get_config() -> ConfigDict:
    return base.training(
        steps=500,
        model={"filter": "meta_af", "hop": 512, "partitions": 4, "hidden": 32, "layers": 2},
        data=base.linear_scenes(double_talk=0.88, near_share=(0.8, 1.0), path_change=0.4)
        | {"reuse": 1, "pool": 1},
        curriculum={
            "start": (0,),
            "seconds": (6.144,),
            "scenes": (4,),
            "bins": (0,),
            "loss_power": (1.0,),
            "headset_share": (0.0,),
        },
        loss={"name": "output", "floor": 1e-7},
        optimizer={
            "name": "muon",
            "learning_rate": 0.003,
            "warmup_steps": 10,
            "decay_steps": 500,
            "final_share": 0.01,
            "clip_norm": 1.0,
            "state_gradient_limit": 0.0,
            # A scene has 192 frames, so each update sees the authors' unroll of 16.
            "updates_per_step": 12,
        },
        validation={"every": 100, "scenes": 16, "seconds": 6.144},
        log_every=10,
        checkpoint_every=50,
    )
