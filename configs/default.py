"""The third generation. It starts from `default-2`; default_bass.py and default_final.py follow.

    python -m experiments.train --config configs/default.py \
        --config.data.speech=SPEECH --config.data.voices=VOICES \
        --config.data.device.measured_rooms=ROOMS --config.data.device.sounds=SOUNDS \
        --config.data.device.noise=NOISE --config.data.device.music=MUSIC

About 70 minutes on one core. All folders but the first are optional; docs/model-card.md says what
the shipped weights used, and their validation ERLE.
"""

from ml_collections import ConfigDict

from nkf_jax.training.recipes import base


def get_config() -> ConfigDict:
    return base.training(
        steps=5000,
        init_from="default-2",
        # So that an override of the sizes still trains.
        init_strict=False,
        model={
            "filter": "learned_kalman",
            "window": 1024,
            "hop": 256,
            "groups": ((1000, 1), (2000, 2), (4000, 8), (8000, 16)),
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
        after_training={
            "masking_threshold": 0.3,
            "lenience": 0.38,
            "contrast_db": 3.0,
            "floor_lift": 1.3,
            "mute_depth": 2e-3,
        },
        data=base.call_scenes() | {"low_bin_bias": 1.7, "stereo": {"start": 0, "every": 5}},
        curriculum={
            "start": (0, 4200),
            "seconds": (8.0, 12.0),
            "scenes": (12, 12),
            "bins": (128, 128),
            "loss_power": (0.3, 0.3),
            "headset_share": (0.07, 0.1),
        },
        loss={
            "name": "suppression",
            "segment_frames": 4,
            "floor": 1e-06,
            "compression": 0.3,
            "echo_weight": 2.0,
            "lone_echo_weight": 8.0,
            "filtered_weight": 0.1,
            "suppressed_weight": 0.3,
            "headset_weight": 5.0,
        },
        optimizer={
            "name": "muon",
            "learning_rate": 0.0022,
            "warmup_steps": 30,
            "decay_steps": 5000,
            "final_share": 0.01,
            "clip_norm": 0.1,
            "state_gradient_limit": 0.0,
            # With less decay, the weights wander until the recurrences saturate.
            "weight_decay": 0.04,
            "updates_per_step": 4,
            "average_steps": 250,
        },
        # A few scenes rule the validation loss, which then tells little of two late checkpoints.
        validation={"every": 1000, "scenes": 32, "seconds": 8.0, "headset": False, "keeps": "last"},
    )
