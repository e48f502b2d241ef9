"""Tunes the classical filters on validation scenes, one setting at a time."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from nkf_jax.data.rooms import room_source
from nkf_jax.data.sampler import split_speech
from nkf_jax.evaluation.batched import batch_runner
from nkf_jax.evaluation.metrics import mean_erle
from nkf_jax.evaluation.testsets import SUBSETS, Clip, protocol_clip
from nkf_jax.files import markup
from nkf_jax.files.storage import make_folder, write_text
from nkf_jax.training.choosing import Settings, coordinate_search
from nkf_jax.weights.archive import Model
from nkf_jax.weights.find import CLASSICAL


def _objective(
    name: str, clips: list[list[Clip]], weights: Sequence[float], log: list[Any], settings: Settings
) -> float:
    run = batch_runner(Model(CLASSICAL[name] | settings, {}, {}), suppress=False)
    erles = [float(np.mean(list(map(mean_erle, subset, run(subset))))) for subset in clips]
    objective = float(np.average(erles, weights=weights))
    log.append([name, str(settings), *(round(value, 2) for value in (*erles, objective))])
    print(*log[-1])
    return objective


def tune(config: ConfigDict, workdir: Path) -> dict[str, Settings]:
    make_folder(workdir)
    speech = split_speech(config.speech, config.validation_share)[1]
    make = functools.partial(protocol_clip, config, speech, speech, room_source(config.rooms))
    clips = [[make(subset, n) for n in range(config.scenes)] for subset in SUBSETS]
    log: list[Any] = [["filter", "settings", *SUBSETS, "objective"]]
    best = {}
    for name in config.filters:
        objective = functools.partial(_objective, name, clips, config.subset_weights, log)
        best[name] = coordinate_search(config.grids[name].to_dict(), objective)
        print(f"best {name}: {best[name]}")
        write_text(workdir / "tuning.csv", markup.csv_text(log))
    return best
