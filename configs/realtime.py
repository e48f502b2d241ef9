"""`realtime`, from random weights to the shipped file.

    nkf-jax download corpora -o data
    python -m experiments.train --config configs/realtime.py --config.data.root=data

docs/model-card.md has its time on one core, and its validation curve.
"""

from ml_collections import ConfigDict

from nkf_jax.training.recipes import base, default


def get_config() -> ConfigDict:
    first = default.get_config()
    sizes = {"bands": 48, "group": 3, "hidden": 24, "spectrum_hidden": 64}
    denoiser = base.denoising(0.6, sizes)
    denoiser["optimizer"]["updates_per_step"] = 8
    # Its wide bins also tell a soft voice from noise, and from leftover echo, less well.
    denoiser["data"]["noisy"]["chance"]["soft_answer"] = 0.15
    denoiser["loss"] |= {"dropout_weight": 0.1, "lone_noise_weight": 1.7}
    settle = base.settling(0.2, seconds=10.8, bins=48, learning_rate=0.0008)
    toughen = base.toughening(settle) | {"share": 0.16}
    # Its wide bins tell a changed path from a word less well.
    toughen["loss"] = settle["loss"] | {"dropout_weight": 0.4}
    return base.training(
        steps=9000,
        # Three times as many frames a second as `default` has leave less time for the networks.
        model={
            "filter": "learned_kalman",
            "window": 320,
            "hop": 80,
            "groups": ((1600, 1), (3200, 2), (8000, 12)),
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
        data=base.call_scenes() | {"low_bin_bias": 1.5, "stereo": {"start": 1000, "every": 8}},
        curriculum=first.curriculum.to_dict() | {"seconds": (1.8, 3.6, 7.2), "bins": (48,) * 3},
        loss=first.loss.to_dict() | {"segment_frames": 12, "floor": 3e-07, "headset_weight": 10.0},
        optimizer=first.optimizer.to_dict() | {"learning_rate": 0.004, "updates_per_step": 6},
        validation=first.validation,
        # With its wide bins, `weed` would remove a soft user with the others.
        phases=tuple(name for name in first.phases if name != "weed"),
        phase={
            "settle": settle,
            "toughen": toughen,
            "tune": base.tuning(lenience=(0.25, 0.35, 0.45)),
            "voice": base.detecting(0.25, seconds=0.02),
            "noise": denoiser,
            "isolate": base.isolating(0.25, denoiser),
        },
    )
