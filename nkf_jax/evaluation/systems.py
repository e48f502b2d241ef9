"""The rows of a table: models, peers, and folders of other programs' outputs."""

import functools
import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.errors import InputError, first_line
from nkf_jax.evaluation import peers
from nkf_jax.evaluation.batched import batch_runner, batch_size
from nkf_jax.evaluation.denoisers import Denoiser, find_denoiser
from nkf_jax.evaluation.testsets import SUBSETS, Case, Clip, TestSet
from nkf_jax.files.audio import read_mono
from nkf_jax.files.folders import find_audio
from nkf_jax.files.samples import Block, Signal, fit_length
from nkf_jax.filters.lookup import make_layout, takes
from nkf_jax.filters.protocol import count_values
from nkf_jax.filters.registry import uses_registered
from nkf_jax.functional import load
from nkf_jax.runtime.arguments import check_denoising
from nkf_jax.runtime.recording import cancel
from nkf_jax.runtime.stream import Stream
from nkf_jax.weights.load import load_model

Outputs = Sequence[Signal | str]
"""For each case, its output or the reason why there is none."""


class System(NamedTuple):
    name: str
    run: Callable[[TestSet, Sequence[Case], Sequence[Clip]], Outputs]
    identity: Callable[[Case], Any]
    """Changes whenever the output may have. None means that there is no output."""
    parameters: int | None = None
    latency: int | None = None
    """In samples, buffering included. None for what is not run live."""
    idle: Callable[[Signal, Signal], object] | None = None
    """Calls whose time is a binding's, and is taken off."""


def split_entry(entry: str, key: str) -> tuple[str, str]:
    name, _, value = (part.strip() for part in str(entry).partition("="))
    if not (name and value):
        raise InputError(f"{key}: expected NAME=VALUE, not {entry!r}")
    return name, value


def make_system(entry: str) -> System:
    """From `NAME=MODEL`, or `NAME=` and `peer:PEER`, `outputs:FOLDER` or `mic`.

    A model may follow any of `live:`, `denoise:`, `isolate:`, `filter:` for no suppression, and
    `mixed:` for a mix-down. Any row may end in ` then rnnoise` or ` then gtcrn:FILE`.
    """
    name, spec = split_entry(entry, "rows")
    first, then, second = spec.partition(" then ")
    if then:
        return _followed(make_system(f"{name}={first}"), find_denoiser(second))
    kind, _, value = spec.partition(":")
    if spec == "mic":
        return System(name, lambda _set, _cases, clips: [c.mic for c in clips], lambda _: spec)
    if kind == "peer":
        return _peer(name, value)
    if kind == "outputs":
        return _outputs(name, value)
    ways = set()
    while spec.startswith(("live:", "denoise:", "isolate:", "filter:", "mixed:")):
        way, _, spec = spec.partition(":")
        ways.add(way)
    return _model(name, spec, ways)


def _followed(first: System, denoiser: Denoiser) -> System:
    def run(test_set: TestSet, cases: Sequence[Case], clips: Sequence[Clip]) -> Outputs:
        outputs = first.run(test_set, cases, clips)
        return [out if isinstance(out, str) else denoiser.process(out) for out in outputs]

    def identity(case: Case) -> Any:
        return first.identity(case) and [first.identity(case), denoiser.identity]

    latency = first.latency and first.latency + denoiser.latency
    return first._replace(run=run, identity=identity, parameters=None, latency=latency)


def streamed(ref: Signal | Block, mic: Signal, **options: Any) -> Signal:
    """A `Stream`'s output, moved back by its latency."""
    stream = Stream(ref_channels=ref.ndim, **options)
    return np.concatenate([stream.process(ref, mic), stream.flush()])[stream.latency :]


def _code_digest(model_name: str) -> str:
    model = load(model_name)
    silence = np.zeros(model.hop, np.float32)
    text = jax.jit(model.step).lower(model.params, model.init(), silence, silence).as_text()
    return hashlib.sha256(text.encode()).hexdigest()


def _model(name: str, model_name: str, ways: set[str]) -> System:
    part, limit_db = check_denoising("denoise" in ways, "isolate" in ways)
    model, suppress = load_model(model_name, part), "filter" not in ways
    values = b"".join(leaf.tobytes() for leaf in jax.tree.leaves(model.params))
    identity = [model.config, hashlib.sha256(values).hexdigest(), sorted(ways)]
    if uses_registered(model.config):
        identity.append(_code_digest(model_name))
    run_batch, clean = (
        batch_runner(model, suppress, limit_db),
        streamed if "live" in ways else cancel,
    )
    mixes = "mixed" in ways or takes(model.config).ref_channels < 2

    def run(test_set: TestSet, cases: Sequence[Case], clips: Sequence[Clip]) -> Outputs:
        if (
            batch_size() > 1
            and test_set.aligned
            and test_set.name in SUBSETS
            and len({len(c.mic) for c in clips}) == 1
        ):
            return run_batch(clips)
        options: Any = {
            "model": model_name,
            "delay": 0 if test_set.aligned else "auto",
            "suppress": suppress,
            "denoise": "denoise" in ways,
            "isolate": "isolate" in ways,
        }
        return [clean(c.mono_ref if mixes else c.ref, c.mic, **options) for c in clips]

    latency = make_layout(model.config).window if "live" in ways else None
    return System(name, run, lambda _: identity, count_values(model.params) or None, latency)


def _peer(name: str, spec: str) -> System:
    peer = peers.find_peer(spec)

    def run(test_set: TestSet, cases: Sequence[Case], clips: Sequence[Clip]) -> Outputs:
        return [peers.run_peer(peer, c.mono_ref, c.mic, test_set.aligned) for c in clips]

    latency = peers.lag(peer) + peer.frame
    return System(name, run, lambda _: peer.identity or spec, peer.parameters, latency, peer.idle)


def _digest(path: Path) -> str:
    try:
        return hashlib.sha256(path.read_bytes()).hexdigest()
    except OSError as error:
        return first_line(error)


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
        lambda case: _digest(path) if (path := find(case)) else None,
    )
