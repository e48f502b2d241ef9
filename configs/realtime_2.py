"""The second generation at 20 ms of latency, with the recipe of the `realtime-2` weights.

    python -m experiments.train --config configs/realtime_2.py

It takes the data flags of configs/default_2.py. About 80 minutes on one core, to a validation ERLE
of about 18 dB.
"""

from ml_collections import ConfigDict

from nkf_jax.training.recipes import base


def get_config() -> ConfigDict:
    return base.training(
        steps=7500,
        # Three times as many frames a second as `default` has leave less time for the networks.
        model={
            "filter": "learned_kalman",
            "window": 320,
            "hop": 80,
            "taps": 6,
            "tail_taps": 8,
            "tail_spacing": 2,
            "width": 12,
            "hidden": 16,
            "head": 12,
            "bands": 16,
            "band_hidden": 24,
            "spectrum_hidden": 48,
            "groups": (),
            "mute_depth": 2e-3,
            "floor_lift": 1.0,
            "pipeline": {
                "offset_removed": False,
                "rest_after_seconds": 0.0,
            },
        },
        after_training={"masking_threshold": 0.15, "lenience": 0.1},
        data=base.live_scenes() | {"low_bin_bias": 1.5, "stereo": {"start": 3000, "every": 10}},
        curriculum={
            "start": (0, 1500, 7000),
            "seconds": (3.6, 7.2, 10.8),
            "scenes": (8, 8, 8),
            "bins": (24, 28, 32),
            "loss_power": (0.3, 0.3, 0.3),
            "headset_share": (0.03, 0.08, 0.12),
        },
        loss={
            "name": "suppression",
            "segment_frames": 12,
            "floor": 3e-07,
            "compression": 0.3,
            "echo_weight": 2.8,
            "lone_echo_weight": 7.0,
            "filtered_weight": 0.1,
            "suppressed_weight": 0.3,
            "headset_weight": 10.0,
        },
        optimizer={
            "name": "muon",
            "learning_rate": 0.005,
            "warmup_steps": 100,
            "decay_steps": 7500,
            "final_share": 0.01,
            "clip_norm": 0.1,
            "state_gradient_limit": 0.0,
            # With less decay, the weights wander until the recurrences saturate.
            "weight_decay": 0.07,
            "updates_per_step": 6,
            "average_steps": 100,
        },
        validation={"every": 500, "scenes": 32, "seconds": 8.0, "headset": False},
    )
