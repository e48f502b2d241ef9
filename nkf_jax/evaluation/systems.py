"""The rows of a table: models, peers, and folders of other programs' outputs."""

import functools
import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax

from nkf_jax.canceller.recording import cancel
from nkf_jax.dsp.signals import Signal
from nkf_jax.files.folders import find_audio
from nkf_jax.dsp.signals import fit_length
from nkf_jax.files.audio import read_mono
from nkf_jax.errors import InputError
from nkf_jax.evaluation import peers
from nkf_jax.evaluation.batched import batch_runner
from nkf_jax.evaluation.testsets import SUBSETS, Case, Clip, TestSet, file_identity
from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.filters.protocol import count_values
from nkf_jax.weights.load import load_model

Outputs = Sequence[Signal | str]
"""For each case, its output or the reason why there is none."""


class System(NamedTuple):
    name: str
    run: Callable[[TestSet, Sequence[Case], Sequence[Clip]], Outputs]
    identity: Callable[[Case], Any]
    """Changes whenever the output may have. None means that there is no output."""
    parameters: int | None = None


def split_entry(entry: str, key: str) -> tuple[str, str]:
    name, _, value = (part.strip() for part in str(entry).partition("="))
    if not (name and value):
        raise InputError(f"{key}: expected NAME=VALUE, not {entry!r}")
    return name, value


def make_system(entry: str) -> System:
    """From `NAME=MODEL`, or `NAME=` and `filter:MODEL`, `peer:PEER`, `outputs:FOLDER` or `mic`."""
    name, spec = split_entry(entry, "rows")
    kind, _, value = spec.partition(":")
    if spec == "mic":
        return System(name, lambda _set, _cases, clips: [c.mic for c in clips], lambda _: spec)
    if kind == "peer":
        return _peer(name, value)
    if kind == "outputs":
        return _outputs(name, value)
    return _model(name, value, False) if kind == "filter" else _model(name, spec, True)


def _model(name: str, model_name: str, suppress: bool) -> System:
    model = load_model(model_name)
    values = b"".join(leaf.tobytes() for leaf in jax.tree.leaves(model.params))
    identity = [model.config, hashlib.sha256(values).hexdigest(), suppress]
    run_batch = batch_runner(model, suppress)

    def run(test_set: TestSet, cases: Sequence[Case], clips: Sequence[Clip]) -> Outputs:
        if test_set.aligned and test_set.name in SUBSETS and len({len(c.mic) for c in clips}) == 1:
            return run_batch(clips)
        delay: str | float = 0 if test_set.aligned else "auto"
        return [cancel(c.ref, c.mic, SCENE_RATE, model_name, delay, suppress) for c in clips]

    return System(name, run, lambda _: identity, count_values(model.params) or None)


def _peer(name: str, peer: str) -> System:
    if peer not in peers.PEERS:
        raise InputError(f"rows: unknown peer {peer!r}: give one of {', '.join(peers.PEERS)}")
    peers.latency(peer)  # fails now if the peer is not installed

    def run(test_set: TestSet, cases: Sequence[Case], clips: Sequence[Clip]) -> Outputs:
        return [peers.run_peer(peer, c.ref, c.mic, test_set.aligned) for c in clips]

    return System(name, run, lambda _: peer)


def _outputs(name: str, pattern: str) -> System:
    """Looks for ID, ID_out or ID_mic. `{set}` in the folder stands for the test set's name."""
    if "{set}" not in pattern:
        find_audio(Path(pattern))

    @functools.cache
    def listing(source: str) -> dict[str, Path]:
        folder = Path(pattern.replace("{set}", source))
        folder = folder / source if (folder / source).is_dir() else folder
        if not folder.is_dir():
            return {}
        return {p.relative_to(folder).with_suffix("").as_posix(): p for p in find_audio(folder)}

    def find(case: Case) -> Path | None:
        files = listing(case.source)
        stems = (case.name + ending for ending in ("_out", "", "_mic"))
        return next((files[stem] for stem in stems if stem in files), None)

    def read(case: Case, clip: Clip) -> Signal | str:
        if (path := find(case)) is None:
            return "no output file"
        try:
            out = read_mono(path, SCENE_RATE)
        except InputError as error:
            return str(error).replace(str(path), path.name)
        # Block-based programs drop a last partial block, but no more.
        if len(out) < len(clip.mic) - SCENE_RATE // 2:
            return "the output is over 0.5 s too short"
        return fit_length(out, len(clip.mic))

    return System(
        name,
        lambda _set, cases, clips: list(map(read, cases, clips)),
        lambda case: file_identity(path) if (path := find(case)) else None,
    )
