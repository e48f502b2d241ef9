"""The third generation, with the recipe of the `default-3` weights. It starts from the second.

    python -m experiments.train --config configs/default_3.py \
        --config.data.speech=SPEECH --config.data.voices=VOICES \
        --config.data.device.measured_rooms=ROOMS --config.data.device.sounds=SOUNDS \
        --config.data.device.noise=NOISE --config.data.device.music=MUSIC

About an hour on one core. All folders but the first are optional; docs/model-card.md says what the
shipped weights used, and their validation ERLE.
"""

from ml_collections import ConfigDict

from configs import base


def get_config() -> ConfigDict:
    return base.training(
        steps=6000,
        init_from="default-2",
        # So that an override of the sizes still trains.
        init_strict=False,
        model={
            "filter": "learned_kalman",
            "generation": 3,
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
        },
        after_training={"masking_threshold": 0.6, "lenience": 0.1},
        data=base.everyday_scenes() | {"low_bin_bias": 1.7, "stereo": {"start": 0, "every": 6}},
        # Users' overrides count on four stages.
        curriculum={
            "start": (0, 1500, 3000, 4500),
            "seconds": (8.0, 8.0, 8.0, 8.0),
            "scenes": (12, 12, 12, 12),
            "bins": (64, 64, 64, 64),
            "loss_power": (0.3, 0.3, 0.3, 0.3),
            "headset_share": (0.04, 0.07, 0.07, 0.1),
        },
        loss={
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
            "learning_rate": 0.003,
            "warmup_steps": 100,
            "decay_steps": 6000,
            "final_share": 0.01,
            "clip_norm": 0.1,
            "state_gradient_limit": 0.0,
            # With less decay, the weights wander until the recurrences saturate.
            "weight_decay": 0.07,
            "updates_per_step": 4,
            "average_steps": 100,
        },
        validation={"every": 500, "scenes": 48, "seconds": 8.0, "headset": False},
    )
