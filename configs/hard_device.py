"""Recordings of one simulated device with an overdriven loudspeaker.

    python -m experiments.hard_device --config configs/hard_device.py

A few seconds. docs/research.md adapts `default` to it.
"""

from ml_collections import ConfigDict


def get_config() -> ConfigDict:
    folds = {"own": "train-clean-100", "far": "dev-clean", "near": "test-clean"}
    return ConfigDict({"seed": 0, **{key: f"data/LibriSpeech/{x}" for key, x in folds.items()}})
