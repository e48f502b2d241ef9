"""Two tiny trials that need no data.

    python -m experiments.sweep --config configs/sweeps/smoke.py

About 25 s.
"""

from ml_collections import ConfigDict

from nkf_jax.training.recipes import smoke


def get_config() -> ConfigDict:
    base = smoke.get_config()
    base.steps = base.optimizer.decay_steps = 120
    return ConfigDict({"base": base, "grid": (("optimizer.learning_rate", (1e-3, 3e-3)),)})
