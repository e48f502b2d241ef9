"""The denoiser that follows `default`, with the recipe of the shipped weights.

    python -m experiments.train --config configs/denoiser.py

It takes the data flags of configs/default.py. About 45 minutes on one core. The run's weights hold
the canceller too: give them as `model`, with `denoise=True`.
"""

from ml_collections import ConfigDict

from nkf_jax.training.recipes import base


def get_config() -> ConfigDict:
    return base.training(
        task="noise",
        steps=2000,
        backend="jax",
        checkpoint_every=500,
        log_every=50,
        model={
            "window": 1024,
            "hop": 256,
            "bins": 512,
            "bands": 96,
            "group": 4,
            "hidden": 32,
            "spectrum_hidden": 96,
        },
        data=base.noisy_scenes("default"),
        curriculum={
            "start": (0,),
            "seconds": (6.4,),
            "scenes": (16,),
            "loss_power": (0.5,),
        },
        loss={
            "name": "denoising",
            "segment_frames": 4,
            "floor": 1e-05,
            "compression": 0.3,
            # Lost voice costs more than noise that is left.
            "noise_weight": 0.75,
            "lone_noise_weight": 0.75,
            "suppressed_weight": 0.1,
        },
        optimizer={
            "name": "muon",
            "learning_rate": 0.005,
            "warmup_steps": 20,
            "decay_steps": 2000,
            "final_share": 0.02,
            "clip_norm": 0.1,
            "state_gradient_limit": 0.0,
            "weight_decay": 0.03,
            "updates_per_step": 5,
            "average_steps": 40,
        },
        validation={"every": 500, "scenes": 48, "seconds": 6.4, "keeps": "last"},
    )
