"""Fine-tunes a model on one device's recordings, and exports it as C.

    python -m experiments.adapt --config configs/adapt.py --config.data.recorded.folder=RECORDINGS \
        --config.data.root=data

Write `configs/adapt.py:realtime` for another model, by its name or path. A few minutes on one
core; docs/research.md has the result.
"""

from ml_collections import ConfigDict

import nkf_jax
from nkf_jax.training.recipes import default, meta_af, paper, realtime

_UNTRAINED = {"masking_threshold": 0.0, "lenience": 0.0, "contrast_db": 0.0}
"""Rules that a network would learn to undo."""


def get_config(model: str = "default") -> ConfigDict:
    settings = nkf_jax.load(model).config
    learned = realtime if settings["hop"] < 160 else default
    recipes = {"learned_kalman": learned, "meta_af": meta_af}
    config = recipes.get(settings["filter"], paper).get_config()
    # What training leaves out returns in the weights.
    untrained = {key: x for key, x in _UNTRAINED.items() if settings.get(key, x) != x}
    config.after_training = {key: settings[key] for key in untrained}
    config.model, config.phases = settings | untrained, ()
    config.update(
        init_from=model, init_strict=True, backend="auto", steps=640, checkpoint_every=320
    )
    # Without the simulated scenes and the blend, the model would forget every other device.
    config.data.recorded.share = 0.8
    config.blend.update(model=model, share=0.25)
    config.data.update(reuse=6, pool=8)
    config.data.stereo.every = 0
    # Neither the first short scenes nor the last long ones.
    second = int(len(config.curriculum.start) > 2)
    config.curriculum = {key: (x[second],) for key, x in config.curriculum.items()} | {
        "start": (0,)
    }
    config.optimizer.update(learning_rate=2e-3, warmup_steps=20, decay_steps=config.steps)
    config.validation.update(every=640, scenes=8, keeps="last")
    return config
