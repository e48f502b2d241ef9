"""Does a wider GRU help the paper's network? The paper says that it hardly does.

    python -m experiments.sweep --config configs/sweeps/gru_width.py \
        --config.base.data.speech=data/LibriSpeech/train-clean-100

About 7 minutes on one core. docs/training.md has the result.
"""

from ml_collections import ConfigDict

from nkf_jax.training.recipes import paper


def get_config() -> ConfigDict:
    base = paper.get_config()
    base.steps = base.optimizer.decay_steps = base.validation.every = 1200
    return ConfigDict(
        {"base": base, "grid": (("model.network.hidden", (9, 18, 36)),), "seeds": (0, 1)}
    )
