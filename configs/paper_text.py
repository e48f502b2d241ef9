"""The network as the paper's text has it, with the recipe of the shipped `paper-text` weights.

    python -m experiments.train --config configs/paper_text.py \
        --config.data.speech=data/LibriSpeech/train-clean-100

Two complex GRU layers and true complex products, trained as configs/paper.py trains the released
network. About 20 minutes on one core, to a validation ERLE of about 20 dB.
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
                "layers": 2,
                "mix_parts": True,
            },
        },
        data=base.linear_scenes(),
        noise_start={"share": 0.1, "scale": 0.3},
        curriculum={
            "start": (0, 1200, 7000, 10500),
            "seconds": (0.4, 1.0, 2.0, 4.0),
            "scenes": (16, 16, 16, 16),
            "bins": (16, 16, 16, 16),
            "loss_power": (0.5, 0.4, 0.3, 0.3),
            "headset_share": (0.0, 0.0, 0.0, 0.0),
        },
        loss={"name": "echo", "segment_frames": 4, "floor": 1e-4},
        optimizer={
            "name": "muon",
            "learning_rate": 0.005,
            "warmup_steps": 100,
            "decay_steps": 12000,
            "final_share": 0.01,
            "clip_norm": 1.0,
            "state_gradient_limit": 0.5,
        },
        validation={"every": 500, "scenes": 16, "seconds": 5.0},
    )
