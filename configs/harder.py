"""Double talk with other sounds or rooms: the protocol of configs/table1.py, in small.

    python -m experiments.evaluate --config configs/harder.py --config.synthetic.far=MUSIC
    python -m experiments.evaluate --config configs/harder.py --config.synthetic.near=MUSIC
    python -m experiments.evaluate --config configs/harder.py --config.synthetic.rooms=ROOMS

About a minute each. docs/evaluation.md has the results.
"""

from ml_collections import ConfigDict

from nkf_jax.training.recipes import table1


def get_config() -> ConfigDict:
    config = table1.get_config()
    config.synthetic.update(subsets=("DT",), scenes=40)
    config.rows = ("TFDKF=tfdkf", "Realtime=realtime", "Default=default")
    return config
