"""The second generation, with the recipe of the `default-2` weights.

    python -m experiments.train --config configs/default_2.py \
        --config.data.speech=data/LibriSpeech/train-clean-100 --config.data.voices=VOICES \
        --config.data.device.measured_rooms=ROOMS \
        --config.data.device.noise=NOISE --config.data.device.music=MUSIC

About two hours on one core, to a validation ERLE of about 20 dB. The last four folders are
optional; the shipped weights used those that NOTICE credits.
"""

from ml_collections import ConfigDict

from nkf_jax.training.recipes import base


def get_config() -> ConfigDict:
    return base.training(
        steps=12000,
        model={
            "filter": "learned_kalman",
            "window": 1024,
            "hop": 256,
            "taps": 5,
            "tail_taps": 4,
            "tail_spacing": 2,
            "width": 16,
            "hidden": 16,
            "head": 12,
            "bands": 24,
            "band_hidden": 32,
            "spectrum_hidden": 64,
            "groups": (),
            "mute_depth": 2e-3,
            "floor_lift": 1.0,
            "pipeline": {
                "offset_removed": False,
                "rest_after_seconds": 0.0,
            },
        },
        after_training={"masking_threshold": 0.6, "lenience": 0.1},
        data=base.live_scenes() | {"low_bin_bias": 1.7, "stereo": {"start": 3000, "every": 8}},
        # Short scenes teach convergence, but a call is mostly what follows it.
        curriculum={
            "start": (0, 1500, 11000),
            "seconds": (4.0, 8.0, 12.0),
            "scenes": (12, 12, 12),
            "bins": (32, 48, 48),
            "loss_power": (0.3, 0.3, 0.3),
            "headset_share": (0.02, 0.07, 0.1),
        },
        loss={
            "name": "suppression",
            "segment_frames": 4,
            "floor": 1e-06,
            "compression": 0.3,
            "echo_weight": 2.8,
            "lone_echo_weight": 7.0,
            "filtered_weight": 0.1,
            "suppressed_weight": 0.3,
            "headset_weight": 5.0,
        },
        optimizer={
            "name": "muon",
            "learning_rate": 0.005,
            "warmup_steps": 100,
            "decay_steps": 12000,
            "final_share": 0.01,
            "clip_norm": 0.1,
            "state_gradient_limit": 0.0,
            # With less decay, the weights wander until the recurrences saturate.
            "weight_decay": 0.07,
            "updates_per_step": 4,
            "average_steps": 100,
        },
        validation={"every": 500, "scenes": 64, "seconds": 8.0, "headset": False},
    )
