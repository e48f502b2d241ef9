"""The paper's network, with the recipe of the shipped `paper` weights.

    python -m experiments.train --config configs/paper.py \
        --config.data.speech=data/LibriSpeech/train-clean-100

About 40 minutes on one core, to a validation ERLE of about 18 dB. docs/training.md explains every
key, and where the recipe departs from the paper's.
"""

from ml_collections import ConfigDict


def get_config() -> ConfigDict:
    return ConfigDict(
        {
            "seed": 0,
            "steps": 12000,
            "backend": "jax",
            "model": {
                "filter": "nkf",
                "window": 1024,
                "hop": 256,
                "taps": 4,
                "network": {
                    "name": "complex_gru",
                    "width": 18,
                    "hidden": 18,
                    "layers": 1,
                    "mix_parts": False,
                },
            },
            "data": {
                "speech": "",
                "validation_share": 0.1,
                "reuse": 16,
                "pool": 16,
                "low_bin_bias": 2.0,
                "linear": {
                    "rooms": ("decaying", "image"),
                    "room_samples": 1024,
                    "unit_norm_rooms": False,
                    "level_db": (-5.0, 4.0),
                    "echo_db": (-3.0, 3.0),
                    "ser_db": (-10.0, 10.0),
                    "double_talk": 0.85,
                    "near_share": (0.7, 1.0),
                    "path_change": 0.2,
                    "change_position": (0.3, 0.7),
                },
            },
            "noise_start": {"share": 0.1, "scale": 0.3},
            "curriculum": {
                "start": (0, 1200, 7000, 10500),
                "seconds": (0.4, 1.0, 2.0, 4.0),
                "scenes": (16, 16, 16, 16),
                "bins": (16, 16, 16, 16),
                "loss_power": (0.5, 0.4, 0.3, 0.3),
                "headset_share": (0.0, 0.0, 0.0, 0.0),
            },
            "loss": {"segment_frames": 4, "floor": 1e-4},
            "optimizer": {
                "name": "muon",
                "learning_rate": 5e-3,
                "warmup_steps": 100,
                "decay_steps": 12000,
                "final_share": 0.01,
                "clip_norm": 1.0,
                "state_gradient_limit": 0.5,
            },
            "validation": {"every": 500, "scenes": 16, "seconds": 5.0},
            "quick_compile": False,
            "log_every": 100,
            "checkpoint_every": 500,
            "distributed": {"enabled": False, "coordinator": "", "processes": 0, "process": -1},
        }
    )
