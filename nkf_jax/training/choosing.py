"""Chooses the settings that no gradient can, since the networks would learn to undo them."""

import functools
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from nkf_jax.data.scenes import Scene
from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.dsp.xla import compiler_options
from nkf_jax.errors import InputError, import_extra
from nkf_jax.files import workdirs
from nkf_jax.files.places import Place
from nkf_jax.files.samples import Signal
from nkf_jax.files.storage import make_folder
from nkf_jax.filters.lookup import make_filter, make_layout
from nkf_jax.training import loop
from nkf_jax.training.devices import chosen_backend
from nkf_jax.training.streams import streams
from nkf_jax.weights.archive import Model
from nkf_jax.weights.probe import probed

Settings = dict[str, Any]
Grid = Mapping[str, Sequence[Any]]
_NAME = "scores.json"
_DOUBLE_TALK = 0.2
"""The least share of a scene in which the near end talks."""


def coordinate_search(grid: Grid, objective: Callable[[Settings], float]) -> Settings:
    """Climbs from the middle of the grid until no neighbouring value of any setting is better."""

    def settings(point: tuple[int, ...]) -> Settings:
        return {name: grid[name][index] for name, index in zip(grid, point, strict=True)}

    value = functools.cache(lambda point: objective(settings(point)))
    best, previous = tuple(len(values) // 2 for values in grid.values()), None
    while best != previous:
        previous = best
        for axis, values in enumerate(grid.values()):
            indices = [i for i in (best[axis] - 1, best[axis] + 1) if 0 <= i < len(values)]
            best = max([best, *((*best[:axis], i, *best[axis + 1 :]) for i in indices)], key=value)
    return settings(best)


def check_candidates(model: Mapping[str, Any], grid: Grid) -> None:
    """And that the scorers are there, before hours of training."""
    for name, values in grid.items():
        if not (isinstance(values, tuple) and values):
            raise InputError(f"candidates.{name} must be a tuple of values, not {values!r:.40}")
        for value in values:
            make_filter(config := {**model, name: value}, make_layout(config))
    import_extra("pesq")
    import_extra("speechmos.aecmos")


def _opinions(scene: Scene, out: Signal) -> dict[str, float]:
    """PESQ, and AECMOS for the echo and for the voice. Any one alone can be had cheaply."""
    pesq, signals = import_extra("pesq"), {"lpb": scene.ref, "mic": scene.mic, "enh": out}
    clipped = {name: np.clip(signal, -1, 1) for name, signal in signals.items()}
    talk = _talk(scene)
    opinion = import_extra("speechmos.aecmos").run(clipped, SCENE_RATE, talk)
    if talk == "st":
        return {"lone_echo": opinion["echo_mos"]}
    voice = pesq.pesq(SCENE_RATE, scene.near, out, "wb", pesq.PesqError.RETURN_VALUES)
    return {"pesq": np.fmax(voice, 1), "echo": opinion["echo_mos"], "other": opinion["deg_mos"]}


def _talk(scene: Scene) -> str:
    """AECMOS's name for double talk, or for the far end alone. Empty for any other scene."""
    share = np.asarray(scene.talking).mean()
    return "" if not scene.echo.any() else "dt" if share > _DOUBLE_TALK else "" if share else "st"


def _search(config: ConfigDict, canceller: Model, grid: Grid) -> dict[str, Any]:
    held_out = loop.validation_scenes(config, loop.samplers_for(config, (None, None))[1])
    scenes, scores = list(filter(_talk, held_out)), []
    if "dt" not in map(_talk, scenes):
        raise InputError("validation.scenes: none has double talk, by which to choose candidates")

    def objective(settings: Settings) -> float:
        model, backend = {**canceller.config, **settings}, chosen_backend(config.backend)
        run, frames = streams(config, model, scenes, backend)
        outs = jax.jit(run, compiler_options=compiler_options(True))(canceller.params, frames)[0]
        opinions = list(map(_opinions, scenes, np.asarray(outs)))
        means = {
            name: float(np.mean([each[name] for each in opinions if name in each]))
            for name in sorted(set().union(*opinions))
        }
        scores.append(settings | means)
        print(
            *(
                f"{key}={x:.4g}" if isinstance(x, float) else f"{key}={x}"
                for key, x in scores[-1].items()
            ),
            file=sys.stderr,
        )
        return sum(means.values())

    return {"chosen": coordinate_search(grid, objective), "scores": scores}


def choose(config: ConfigDict, workdir: Place, canceller: Model, grid: Grid) -> Model:
    """With the candidates that sound best on the validation scenes, as it runs in a stream."""
    path = workdir / _NAME
    found = workdirs.read_json(path) if path.exists() else _search(config, canceller, grid)
    if jax.process_index() == 0:
        workdirs.write_json(make_folder(workdir) / _NAME, found)
    model = Model(canceller.config | found["chosen"], canceller.params, {"chosen": found["chosen"]})
    return probed(model, "")
