"""The rows of a table: models, peers, and folders of other programs' outputs."""

import functools
import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from nkf_jax.backends.c.compiler import can_build
from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.errors import BuildError, InputError, first_line
from nkf_jax.evaluation import peers
from nkf_jax.evaluation.batched import batch_runner, batch_size
from nkf_jax.evaluation.denoisers import Denoiser, find_denoiser
from nkf_jax.evaluation.paths import path_error
from nkf_jax.evaluation.testsets import Case, Clip, TestSet
from nkf_jax.files.audio import read_mono
from nkf_jax.files.folders import find_audio
from nkf_jax.files.samples import Block, Signal, fit_length, resample
from nkf_jax.filters.lookup import make_layout, takes
from nkf_jax.filters.protocol import count_values
from nkf_jax.filters.registry import uses_registered
from nkf_jax.functional import load
from nkf_jax.runtime.arguments import check_denoising
from nkf_jax.runtime.recording import cancel
from nkf_jax.runtime.stream import Stream
from nkf_jax.weights.find import CLASSICAL, SHIPPED
from nkf_jax.weights.load import load_model
from nkf_jax.weights.probe import check_code

Outputs = Sequence[Signal | str]
"""For each case, its output or the reason why there is none."""

_WORTH_A_BUILD = 150
"""Scenes. On fewer, JAX is done before the C is built."""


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
    row: str = ""
    """In the tables. The seeds of a model share one."""
    is_narrow: bool = False
    """Whether it runs at 16 kHz whatever the recording's rate."""
    path_error: Callable[[Clip], float] | None = None


def split_entry(entry: str, key: str) -> tuple[str, str]:
    name, _, value = (part.strip() for part in str(entry).partition("="))
    if not (name and value):
        raise InputError(f"{key}: expected NAME=VALUE, not {entry!r}")
    return name, value


def make_system(entry: str, backend: str = "auto") -> System:
    """From `NAME=MODEL`, or `NAME=` and `peer:PEER`, `outputs:FOLDER` or `mic`.

    A model may follow any of `live:`, `denoise:`, `isolate:`, `filter:` for no suppression, and
    `mixed:` for a mix-down. Any row may end in ` then rnnoise` or ` then gtcrn:FILE`.
    """
    name, spec = split_entry(entry, "rows")
    first, then, second = spec.partition(" then ")
    if then:
        return _followed(make_system(f"{name}={first}", backend), find_denoiser(second))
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
    return _model(name, spec, ways, backend)


def _widened(clip: Clip, out: Signal) -> Signal:
    return fit_length(resample(out, SCENE_RATE, clip.rate), len(clip.mic))


def _followed(first: System, denoiser: Denoiser) -> System:
    def run(test_set: TestSet, cases: Sequence[Case], clips: Sequence[Clip]) -> Outputs:
        outputs = first.run(test_set, cases, clips)
        return [
            out if isinstance(out, str) else _widened(clip, denoiser.process(clip.narrowed(out)))
            for clip, out in zip(clips, outputs, strict=True)
        ]

    def identity(case: Case) -> Any:
        return first.identity(case) and [first.identity(case), denoiser.identity]

    latency = first.latency and first.latency + denoiser.latency
    return first._replace(
        run=run, identity=identity, parameters=None, latency=latency, is_narrow=True
    )


def streamed(ref: Signal | Block, mic: np.ndarray, **options: Any) -> np.ndarray:
    """A `Stream`'s output, moved back by its latency."""
    stream = Stream(ref_channels=ref.ndim, **options)
    return np.concatenate([stream.process(ref, mic), stream.flush()])[stream.latency :]


def _code_digest(model_name: str) -> str:
    model = load(model_name)
    silence = np.zeros(model.hop, np.float32)
    text = jax.jit(model.step).lower(model.params, model.init(), silence, silence).as_text()
    return hashlib.sha256(text.encode()).hexdigest()


def _quicker(backend: str, test_set: TestSet, is_shipped: bool) -> str:
    """A shipped model's C is built once, and then found in the cache."""
    if backend != "auto":
        return backend
    is_worth_it = is_shipped or len(test_set.cases) >= _WORTH_A_BUILD
    return "auto" if is_worth_it and can_build() else "jax"


def _model(name: str, model_name: str, ways: set[str], backend: str) -> System:
    part, limit_db = check_denoising("denoise" in ways, "isolate" in ways)
    model, suppress = check_code(load_model(model_name, part), model_name), "filter" not in ways
    values = b"".join(leaf.tobytes() for leaf in jax.tree.leaves(model.params))
    identity = [model.config, hashlib.sha256(values).hexdigest(), sorted(ways)]
    if uses_registered(model.config):
        identity.append(_code_digest(model_name))
    if (wanted := takes(model.config)).mic_channels > 1:
        raise InputError(f"rows: {model_name} takes several microphones, and test sets have one")
    mixes, is_shipped = (
        "mixed" in ways or wanted.ref_channels < 2,
        model_name in (*SHIPPED, *CLASSICAL),
    )
    clean, lacks_c = streamed if "live" in ways else cancel, list[bool]()

    def run(test_set: TestSet, cases: Sequence[Case], clips: Sequence[Clip]) -> Outputs:
        chosen, is_alone = _quicker(backend, test_set, is_shipped), batch_size() == 1
        is_uniform = test_set.aligned and all(c.response is not None for c in clips)
        if is_uniform and not (is_alone and is_shipped) and (is_alone or backend != "native"):
            try:
                scan = "native" if is_alone and chosen != "jax" and not lacks_c else "jax"
                return batch_runner(model, suppress, limit_db, scan)(clips)
            except BuildError:
                if backend == "native":
                    raise
                lacks_c.append(True)
                return run(test_set, cases, clips)
        options: Any = {
            "sample_rate": clips[0].rate,
            "model": model_name,
            "delay": 0 if test_set.aligned else "auto",
            "suppress": suppress,
            "backend": chosen,
            "denoise": "denoise" in ways,
            "isolate": "isolate" in ways,
        }
        return [clean(c.mono_ref if mixes else c.ref, c.mic, **options) for c in clips]

    latency = make_layout(model.config).window if "live" in ways else None
    system = System(name, run, lambda _: identity, count_values(model.params) or None, latency)
    return system._replace(path_error=path_error(model_name))


def _peer(name: str, spec: str) -> System:
    peer = peers.find_peer(spec)

    def one(clip: Clip, aligned: bool) -> Signal:
        if clip.rate != SCENE_RATE and peer.finds_delay:
            return peers.run_peer(peers.at_rate(peer, clip.rate), clip.mono_ref, clip.mic, aligned)
        ref, mic = map(clip.narrowed, (clip.mono_ref, clip.mic))
        return _widened(clip, peers.run_peer(peer, ref, mic, aligned))

    def run(test_set: TestSet, cases: Sequence[Case], clips: Sequence[Clip]) -> Outputs:
        return [one(clip, test_set.aligned) for clip in clips]

    latency = peers.lag(peer) + peer.frame
    system = System(name, run, lambda _: peer.identity or spec, peer.parameters, latency, peer.idle)
    return system._replace(is_narrow=not peer.finds_delay)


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
            out = read_mono(path, clip.rate)
        except InputError as error:
            return str(error).replace(str(path), path.name)
        # Block-based programs drop a last partial block, but no more.
        if len(out) < len(clip.mic) - clip.rate // 2:
            return "the output is over 0.5 s too short"
        return fit_length(out, len(clip.mic))

    return System(
        name,
        lambda _set, cases, clips: list(map(read, cases, clips)),
        lambda case: _digest(path) if (path := find(case)) else None,
    )
