"""Public functions whose dependencies load only when they are called."""

import os
from pathlib import Path
from typing import Any


def train(config: Any, workdir: str | os.PathLike[str]) -> None:
    """Trains the model that a `ConfigDict` describes, or resumes the run in `workdir`.

    `workdir` gains `config.json`, `metrics.jsonl`, `tensorboard/`, `checkpoints/` and
    `weights.npz`, the weights with the best validation loss. Pass it to `cancel` as `model`.

    Raises:
        ValueError: For a bad config, or a workdir that holds a different one.
    """
    from nkf_jax.training import loop

    loop.train(config, Path(workdir))
