"""The third generation at 20 ms. It starts from `realtime-2`; configs/realtime_final.py ends it.

    python -m experiments.train --config configs/realtime.py

It takes the data flags of configs/default.py.
About half an hour on one core.
"""

from ml_collections import ConfigDict

from nkf_jax.training.recipes import base


def get_config() -> ConfigDict:
    return base.training(
        steps=2400,
        init_from="realtime-2",
        # So that an override of the sizes still trains.
        init_strict=False,
        # Three times as many frames a second as `default` has leave less time for the networks.
        model={
            "filter": "learned_kalman",
            "window": 320,
            "hop": 80,
            "groups": ((1600, 1), (3200, 2), (8000, 6)),
            "taps": 6,
            "tail_taps": 8,
            "tail_spacing": 2,
            "width": 12,
            "hidden": 16,
            "head": 12,
            "bands": 16,
            "band_hidden": 24,
            "spectrum_hidden": 48,
        },
        after_training={
            "masking_threshold": 0.15,
            "lenience": 0.5,
            "contrast_db": 3.0,
            "mute_depth": 2e-3,
        },
        data=base.everyday_scenes() | {"low_bin_bias": 1.5, "stereo": {"start": 0, "every": 8}},
        curriculum={
            "start": (0, 800, 1600),
            "seconds": (7.2, 7.2, 7.2),
            "scenes": (8, 8, 8),
            "bins": (40, 40, 40),
            "loss_power": (0.3, 0.3, 0.3),
            "headset_share": (0.05, 0.08, 0.12),
        },
        loss={
            "name": "suppression",
            "segment_frames": 12,
            "floor": 3e-07,
            "compression": 0.3,
            "echo_weight": 1.6,
            "lone_echo_weight": 9.0,
            "filtered_weight": 0.1,
            "suppressed_weight": 0.3,
            "headset_weight": 10.0,
        },
        optimizer={
            "name": "muon",
            "learning_rate": 0.002,
            "warmup_steps": 30,
            "decay_steps": 2400,
            "final_share": 0.01,
            "clip_norm": 0.1,
            "state_gradient_limit": 0.0,
            # With less decay, the weights wander until the recurrences saturate.
            "weight_decay": 0.04,
            "updates_per_step": 6,
            "average_steps": 100,
        },
        validation={"every": 800, "scenes": 32, "seconds": 8.0, "headset": False},
    )
