"""Acoustic echo cancellation by Neural Kalman Filtering.

These names are the public interface. docs/api.md describes them.
"""

import importlib
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from nkf_jax.backends.choice import make_program
from nkf_jax.files.places import as_place
from nkf_jax.filters.registry import register
from nkf_jax.runtime.program import hand_over
from nkf_jax.runtime.recording import cancel
from nkf_jax.runtime.stream import Stream

if TYPE_CHECKING:
    from nkf_jax.data.scenes import Scene
    from nkf_jax.evaluation import measures as metrics
    from nkf_jax.functional import load
    from nkf_jax.training import losses
    from nkf_jax.training.blocks import build, scenes

__all__ = [
    "Scene",
    "Stream",
    "__version__",
    "build",
    "cancel",
    "evaluate",
    "load",
    "losses",
    "metrics",
    "register",
    "scenes",
    "sweep",
    "train",
]
__version__ = "0.4.0"

_ON_FIRST_USE = {
    "load": "functional",
    "Scene": "data.scenes",
    "build": "training.blocks",
    "scenes": "training.blocks",
}
"""Cancelling with cached code needs neither JAX nor SciPy."""
_MODULES = {"losses": "training.losses", "metrics": "evaluation.measures"}

hand_over(make_program)


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"nkf_jax.{_MODULES[name]}")
    if name not in _ON_FIRST_USE:
        raise AttributeError(f"module 'nkf_jax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"nkf_jax.{_ON_FIRST_USE[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def train(
    config: Any,
    workdir: str | os.PathLike[str],
    scenes: Callable[..., Any] | None = None,
    validation_scenes: Callable[..., Any] | None = None,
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
        validation_scenes: The same, from other material, by which the best weights are chosen.
            With `scenes` alone, the last weights are kept.

    Raises:
        ValueError: For a bad config, or a workdir that holds a different one.
    """
    from nkf_jax.training import phases
    from nkf_jax.training.recipes import as_config

    phases.train(as_config(config), as_place(workdir), scenes, validation_scenes)


def evaluate(
    config: Any, workdir: str | os.PathLike[str]
) -> dict[str, dict[str, dict[str, float]]]:
    """Scores a config's rows on its test sets, and writes tables, figures and a page to `workdir`.

    `config` is as for `train`, such as `{"base": "quick", "rows": ("Mine=runs/mine",)}`. It returns
    the means, by row, test set and metric.
    """
    from nkf_jax.evaluation import scoring
    from nkf_jax.training.recipes import as_config

    return scoring.evaluate(as_config(config, "evaluate"), as_place(workdir)).means()


def sweep(config: Any, workdir: str | os.PathLike[str]) -> None:
    """Trains a sweep's trials into `workdir`, as one of any number of workers.

    `config` is a name, a workdir, or a dict such as `{"base": "smoke", "seeds": (0, 1)}`,
    whose `base` is a training config.
    """
    from nkf_jax.training.recipes import as_config
    from nkf_jax.training.sweeps import worker

    worker.sweep(as_config(config, "sweep"), as_place(workdir))
