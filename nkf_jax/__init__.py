"""Acoustic echo cancellation by Neural Kalman Filtering.

These names are the public interface. docs/contributing.md lists the few others.
"""

import importlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nkf_jax.backends.choice import make_program
from nkf_jax.filters.registry import register
from nkf_jax.runtime.program import hand_over
from nkf_jax.runtime.recording import cancel
from nkf_jax.runtime.stream import Stream

if TYPE_CHECKING:
    from nkf_jax.data.scenes import Scene
    from nkf_jax.functional import load

__all__ = ["Scene", "Stream", "__version__", "cancel", "load", "register", "train"]
__version__ = "0.4.0"

_ON_FIRST_USE = {"load": "nkf_jax.functional", "Scene": "nkf_jax.data.scenes"}
"""Cancelling with cached code needs neither JAX nor SciPy."""


hand_over(make_program)


def __getattr__(name: str) -> Any:
    if name not in _ON_FIRST_USE:
        raise AttributeError(f"module 'nkf_jax' has no attribute {name!r}")
    return getattr(importlib.import_module(_ON_FIRST_USE[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def train(
    config: Any, workdir: str | os.PathLike[str], scenes: Callable[..., Any] | None = None
) -> None:
    """Trains the model that a config describes, or resumes the run in `workdir`.

    Args:
        config: A `ConfigDict`, or the name of one that is shipped, such as `"smoke"`; a
            workdir or weights file, for the config that it holds; or a dict of keys to change,
            such as `{"base": "smoke", "model.network.hidden": 8}`.
        workdir: Gains `config.json`, `metrics.jsonl`, `tensorboard/`, `checkpoints/` and
            `weights.npz`, the weights with the best validation loss. Pass it as `model`.
        scenes: A function `(rng, samples) -> Scene` at 16 kHz, in place of the simulated scenes.
            It must take its randomness from `rng`, a NumPy generator.

    Raises:
        ValueError: For a bad config, or a workdir that holds a different one.
    """
    from nkf_jax.training import phases
    from nkf_jax.training.recipes import as_config

    phases.train(as_config(config), Path(workdir), scenes)
