"""A few real training steps that need no data.

    python -m experiments.train --config configs/smoke.py

About 20 s. The weights remove some 10 dB of a plain echo, and are not for use.
"""

from ml_collections import ConfigDict

from nkf_jax.training.recipes import base


def get_config() -> ConfigDict:
    return base.training(
        steps=180,
        backend="jax",
        model={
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
        data=base.linear_scenes(rooms=("decaying",), level_db=(-8.0, 6.0))
        | {"pool": 4, "reuse": 30},
        noise_start={"share": 0.1, "scale": 0.3},
        curriculum={
            "start": (0,),
            "seconds": (0.25,),
            "scenes": (8,),
            "bins": (8,),
            "loss_power": (0.5,),
            "headset_share": (0.0,),
        },
        loss={"name": "echo", "segment_frames": 4, "floor": 1e-4},
        optimizer={
            "name": "adam",
            "learning_rate": 0.015,
            "warmup_steps": 10,
            "decay_steps": 180,
            "final_share": 0.01,
            "clip_norm": 1.0,
            "state_gradient_limit": 0.5,
        },
        validation={"every": 60, "scenes": 8, "seconds": 0.25},
        quick_compile=True,
        log_every=20,
        checkpoint_every=60,
    )
