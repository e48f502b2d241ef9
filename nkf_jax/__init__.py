"""Acoustic echo cancellation by Neural Kalman Filtering.

These names are the public interface. docs/architecture.md lists the few others.
"""

import os
from pathlib import Path
from typing import Any

from nkf_jax.canceller import Stream, cancel

__all__ = ["Stream", "__version__", "cancel", "train"]
__version__ = "0.2.0"


def train(config: Any, workdir: str | os.PathLike[str]) -> None:
    """Trains the model that a config describes, or resumes the run in `workdir`.

    `config` is a `ConfigDict`, or the name of one that is shipped, such as `"smoke"`.

    `workdir` gains `config.json`, `metrics.jsonl`, `tensorboard/`, `checkpoints/` and
    `weights.npz`, the weights with the best validation loss. Pass it to `cancel` as `model`.

    Raises:
        ValueError: For a bad config, or a workdir that holds a different one.
    """
    from nkf_jax.training import loop
    from nkf_jax.training.recipes import as_config

    loop.train(as_config(config), Path(workdir))
