"""`default`, from random weights to the shipped file.

    nkf-jax download corpora -o data
    python -m experiments.train --config configs/default.py --config.data.root=data

docs/model-card.md has its time on one core, and its validation curve.
"""

from ml_collections import ConfigDict

from nkf_jax.training.recipes import base


def get_config() -> ConfigDict:
    sizes = {"bands": 96, "group": 4, "hidden": 32, "spectrum_hidden": 96}
    denoiser = base.denoising(0.6, sizes)
    isolator = base.isolating(0.4, denoiser)
    settle = base.settling(0.2, seconds=8.192, bins=128, learning_rate=0.0009)
    return base.training(
        steps=13000,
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
        data=base.call_scenes() | {"low_bin_bias": 1.7, "stereo": {"start": 1500, "every": 6}},
        # Short scenes teach convergence, but a call is mostly what follows it.
        curriculum={
            "start": (0, 0.08, 0.35),
            "seconds": (2.048, 4.096, 8.192),
            "scenes": (8, 8, 8),
            "bins": (128, 128, 128),
            "loss_power": (0.3, 0.3, 0.3),
            "headset_share": (0.02, 0.05, 0.07),
        },
        loss={
            "name": "suppression",
            "segment_frames": 4,
            "floor": 1e-06,
            "compression": 0.3,
            "echo_weight": 1.6,
            "lone_echo_weight": 8.0,
            "filtered_weight": 0.1,
            "suppressed_weight": 0.3,
            "headset_weight": 5.0,
        },
        optimizer={
            "name": "muon",
            "learning_rate": 0.0045,
            "warmup_steps": 100,
            "final_share": 0.2,
            "clip_norm": 0.1,
            "state_gradient_limit": 0.0,
            # With less decay, the weights wander until the recurrences saturate.
            "weight_decay": 0.045,
            "updates_per_step": 4,
            "average_steps": 300,
        },
        # A few scenes rule the validation loss, which then tells little of two late checkpoints.
        validation={"every": 1000, "scenes": 32, "seconds": 8.0, "headset": False, "keeps": "last"},
        phases=("settle", "toughen", "tune", "voice", "noise", "isolate", "weed"),
        phase={
            "settle": settle,
            "toughen": base.toughening(settle),
            "tune": base.tuning(lenience=(0.3, 0.35)),
            "voice": base.detecting(0.4, seconds=0.032),
            "noise": denoiser,
            "isolate": isolator,
            "weed": base.weeding(isolator),
        },
    )
