"""The whole evaluation in small, on built-in speech-like signals.

    python -m experiments.evaluate --config configs/quick.py

About a minute. Its scores show that things work, and say nothing about speech.
"""

from ml_collections import ConfigDict

from nkf_jax.training.recipes import table1


def get_config() -> ConfigDict:
    config = table1.get_config()
    config.synthetic.update(far="", near="", rooms="decaying", scenes=3, seconds=4.0)
    config.rows = tuple(row for row in config.rows if "=peer:" not in row)
    return config
