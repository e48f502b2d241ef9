"""Delays, drift, file formats, levels and missing echo, for every model.

    python -m experiments.stress --config configs/stress.py \
        --config.far=data/LibriSpeech/dev-clean --config.near=data/LibriSpeech/test-clean

docs/evaluation.md explains the rows. With no folders it uses
the built-in speech-like signals. `recordings` adds a loudness check on a folder of real pairs.
"""

from ml_collections import ConfigDict


def get_config() -> ConfigDict:
    return ConfigDict(
        {
            "far": "",
            "near": "",
            "rooms": "image",
            "scenes": 3,
            "seed": 0,
            "recordings": "",
            "models": (
                "default=default",
                "realtime=realtime",
                "paper=paper",
                "tfdkf=tfdkf",
                "pfdkf=pfdkf",
                "pnlms=pnlms",
            ),
        }
    )
