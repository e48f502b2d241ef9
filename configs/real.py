"""Real recordings, by AECMOS, beside WebRTC AEC3 and Speex.

    python -m experiments.evaluate --config configs/real.py \
        --config.recordings='("blind=BLIND_SET","other=MORE_PAIRS")'

It scores every row of Table 1, with files' look-ahead, and the two live models as streams too.
"""

from ml_collections import ConfigDict

from nkf_jax.training.recipes import table1


def get_config() -> ConfigDict:
    config = table1.get_config()
    config.synthetic.scenes = 0
    live = (f"{name}, live=live:{name.lower()}" for name in ("Realtime", "Default"))
    config.rows = ("Microphone=mic", *config.rows, *live)
    return config
