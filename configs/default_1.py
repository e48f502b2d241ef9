"""The learned Kalman filter's first generation, with the recipe of the `default-1` weights.

    python -m experiments.train --config configs/default_1.py \
        --config.data.speech=data/LibriSpeech/train-clean-100 \
        --config.data.device.measured_rooms=ROOMS \
        --config.data.device.noise=NOISE --config.data.device.music=MUSIC

About an hour on one core, to a validation ERLE of about 18 dB. The last three folders are
optional; the shipped weights used those that NOTICE credits.
"""

from ml_collections import ConfigDict

from nkf_jax.training.recipes import base


def get_config() -> ConfigDict:
    return base.training(
        steps=16000,
        model={
            "filter": "learned_kalman",
            "window": 1024,
            "hop": 256,
            "taps": 5,
            "tail_taps": 4,
            "width": 16,
            "hidden": 20,
            "head": 8,
            "bands": 8,
            "band_hidden": 32,
            "context": "feedback",
            "groups": (),
            "ref_channels": 1,
            "highest_hertz": 0.0,
            "scales_memories": False,
            "cautious_gain": 1.0,
            "mute_depth": 0.0,
            "floor_lift": 1.0,
        },
        data=base.device_scenes(),
        curriculum={
            "start": (0, 1800, 10500, 15400),
            "seconds": (2.0, 4.5, 4.5, 8.0),
            "scenes": (12, 12, 12, 8),
            "bins": (32, 32, 32, 64),
            "loss_power": (0.3, 0.3, 0.3, 0.3),
            "headset_share": (0.0, 0.04, 0.15, 0.15),
        },
        loss={
            "name": "suppression",
            "segment_frames": 4,
            "floor": 1e-06,
            "compression": 0.3,
            "echo_weight": 3.5,
            "lone_echo_weight": 3.5,
            "filtered_weight": 0.1,
            "suppressed_weight": 0.3,
            "headset_weight": 5.0,
        },
        optimizer={
            "name": "muon",
            "learning_rate": 0.01,
            "warmup_steps": 100,
            "decay_steps": 16000,
            "final_share": 0.01,
            "clip_norm": 0.3,
            "state_gradient_limit": 0.0,
        },
        validation={"every": 5000, "scenes": 32, "seconds": 6.0},
        checkpoint_every=200,
    )
