"""The paper's own training recipe, which gave the shipped `paper-literal` weights.

    python -m experiments.train --config configs/paper_literal.py \
        --config.data.speech=data/LibriSpeech/train-clean-100

As the paper states it: white-noise rooms, 1 s scenes, a near end of 0.5 to 1 s at ±5 dB, squared
error, and half of the echo paths started from noise. The paper names no optimiser, so this takes
Adam at its usual rate. Each step takes an even sample of 16 bins, which leaves the expected loss as
it is. About 7 minutes on one core, to a validation ERLE of about 15 dB.
"""

from ml_collections import ConfigDict

from nkf_jax.training.recipes import base


def get_config() -> ConfigDict:
    return base.training(
        steps=12000,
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
        data=base.linear_scenes(
            rooms=("white",),
            unit_norm_rooms=True,
            level_db=(0.0, 0.0),
            echo_db=(0.0, 0.0),
            ser_db=(-5.0, 5.0),
            double_talk=1.0,
            near_share=(0.5, 1.0),
            path_change=0.0,
        )
        | {"low_bin_bias": 1.0},
        noise_start={"share": 0.5, "scale": 0.3},
        curriculum={
            "start": (0,),
            "seconds": (1.0,),
            "scenes": (16,),
            "bins": (16,),
            "loss_power": (1.0,),
            "headset_share": (0.0,),
        },
        loss={"name": "echo", "segment_frames": 4, "floor": 1e-4},
        optimizer={
            "name": "adam",
            "learning_rate": 0.001,
            "warmup_steps": 0,
            "decay_steps": 12000,
            "final_share": 1.0,
            "clip_norm": 1.0,
            "state_gradient_limit": 0.0,
        },
        validation={"every": 500, "scenes": 16, "seconds": 5.0},
    )
