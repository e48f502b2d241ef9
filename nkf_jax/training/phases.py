"""One recipe, from random weights to a whole model: the canceller, and then its later phases.

`config.phases` names those in order, and `config.phase.NAME` holds what each changes.
"""

import hashlib
import json
import sys
from typing import Any

import jax
from flax.traverse_util import flatten_dict, unflatten_dict
from ml_collections import ConfigDict

from nkf_jax.errors import InputError
from nkf_jax.files.places import Place
from nkf_jax.runtime.part_names import DENOISER, ISOLATOR, PARTS
from nkf_jax.training import choosing, loop
from nkf_jax.training import mesh as meshes
from nkf_jax.training.checks import check_config
from nkf_jax.training.devices import announce_devices
from nkf_jax.training.journal import OnValidation
from nkf_jax.training.run import Trial
from nkf_jax.training.schema import PART_BY_TASK, completed, keys_of
from nkf_jax.weights import archive, probe
from nkf_jax.weights.archive import Model
from nkf_jax.weights.find import WORKDIR_NAME, find_model
from nkf_jax.weights.load import as_stored, part_of, with_part

_NOT_INHERITED = (
    "phases",
    "init_from",
    "blend.model",
    "blend.share",
    "optimizer.decay_steps",
    "data.seed",
)


def candidates(config: ConfigDict, name: str) -> choosing.Grid:
    """A phase that has them trains nothing, and chooses among them."""
    return config.phase[name].to_dict().get("candidates", {})


def phase_config(config: ConfigDict, name: str) -> ConfigDict:
    """It has each of the recipe's keys that its task knows, and `share` times its steps."""
    if name not in config.phase or not name.isidentifier():
        raise InputError(f"phases: there is no phase {name!r} among {', '.join(config.phase)}")
    changes, first = (flatten_dict(x.to_dict(), sep=".") for x in (config.phase[name], config))
    changes = {key: x for key, x in changes.items() if not key.startswith("candidates.")}
    task, steps = changes.get("task", "echo"), round(changes.pop("share", 1) * config.steps)
    shared = ("model.", "after_training.", "loss.") if task == "echo" else ()
    known = {*keys_of(task), "model.window", "model.hop"} - {*_NOT_INHERITED}
    settings = {key: x for key, x in first.items() if key in known or key.startswith(shared)}
    settings |= {"steps": max(steps, 1), "seed": config.seed + 1 + [*config.phase].index(name)}
    if task != "echo":
        settings["data.canceller"] = ""
        settings["model.bins"] = config.model.get("window", 0) // 2
    try:
        check_config(result := completed(unflatten_dict(settings | changes, sep=".")))
        if grid := candidates(config, name):
            choosing.check_candidates(result.model.to_dict(), grid)
    except InputError as error:
        raise InputError(f"phase.{name}: {error}") from error
    return result


def parents_in(model: Model, part: str) -> dict[str, Model]:
    """A phase goes on from what there is of its part. An isolator begins as the denoiser."""
    canceller, source = part_of(model, ""), DENOISER if part == ISOLATOR else part
    if not part:
        return {"init_from": canceller}
    source = part if part in model.config else source
    start = {"init_from": with_part(canceller, part, part_of(model, source))}
    return {"data.canceller": canceller} | (start if source in model.config else {})


def _folder(name: str, given: dict[str, Model], grid: choosing.Grid) -> str:
    """Named for what it starts from, so that it begins again if an earlier phase has gone on."""
    settings = json.dumps([grid, *(model.config for model in given.values())], sort_keys=True)
    arrays = jax.tree.leaves([model.params for model in given.values()])
    data = settings.encode() + b"".join(x.tobytes() for x in arrays)
    return f"{name}-{hashlib.sha256(data).hexdigest()[:8]}"


def _after(model: Model, part: str, made: Model, name: str, folder: str) -> Model:
    """The provenance stays the first phase's, and gains an entry."""
    own = part_of(made, part)
    entry = {
        key: x for key, x in own.provenance.items() if key in ("step", "validation_loss", "chosen")
    }
    done = model.provenance.get("phases", {}) | {name: entry | {"folder": folder}}
    model = model._replace(provenance=model.provenance | {"phases": done})
    if part:
        return with_part(model, part, own)
    parts = {key: x for key, x in model.params.items() if key in PARTS}
    provenance = model.provenance | {probe.KEY: own.provenance.get(probe.KEY)}
    return Model({**model.config, **own.config}, {**own.params, **parts}, provenance)


def prepared(config: ConfigDict, scenes: Any = None, validation_scenes: Any = None) -> ConfigDict:
    for name, function in (("scenes", scenes), ("validation_scenes", validation_scenes)):
        if function is not None and not callable(function):
            raise InputError(f"{name} must be a function, not {type(function).__name__}")
    config = completed(config)
    config.scenes = getattr(scenes, "__name__", type(scenes).__name__) if scenes else ""
    meshes.join_hosts(config.distributed)
    check_config(config)
    if scenes and not validation_scenes:
        # Neither the training scenes nor the simulated ones can say which weights are best.
        config.validation.keeps = "last"
        print(
            "notice: with no validation_scenes, simulated ones are scored, "
            "and the last weights are kept",
            file=sys.stderr,
        )
    if config.phases and (config.init_from or scenes):
        print(
            "notice: with init_from or your own scenes, only the canceller is trained",
            file=sys.stderr,
        )
        config.phases = ()
    return config


def train(
    config: ConfigDict,
    workdir: Place,
    scenes: Any = None,
    validation_scenes: Any = None,
    on_validation: OnValidation | None = None,
) -> None:
    config, path = prepared(config, scenes, validation_scenes), workdir / WORKDIR_NAME
    later = {name: phase_config(config, name) for name in config.phases}
    announce_devices()
    model = loop.run(Trial(config, workdir, on_validation), (scenes, validation_scenes), {})
    for name, phase in later.items():
        print(f"phase {name}", file=sys.stderr)
        given = parents_in(model, part := PART_BY_TASK[phase.task])
        place = (
            workdir / "phases" / (folder := _folder(name, given, grid := candidates(config, name)))
        )
        if grid:
            made = choosing.choose(phase, place, given["init_from"], grid)
        else:
            made = loop.run(Trial(phase, place), (None, None), given)
        model = _after(model, part, made, name, folder)
        if jax.process_index() == 0:
            # A run that only passes through a finished phase must not drop the later ones.
            stored = as_stored(find_model(path)).provenance.get("phases", {})
            if stored.get(name) != model.provenance["phases"][name]:
                archive.save(path, model)
