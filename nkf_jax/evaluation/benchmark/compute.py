"""Timings inside this process, of every way to run a model."""

import ctypes
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from nkf_jax import Stream, cancel
from nkf_jax.backends.c.compiler import load_library, target_flags
from nkf_jax.backends.jobs import Request
from nkf_jax.data.example import timed_scene
from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.errors import import_extra
from nkf_jax.evaluation import peers
from nkf_jax.evaluation.benchmark.arithmetic import core_peak, multiply_adds_per_second
from nkf_jax.evaluation.benchmark.crowding import crowding
from nkf_jax.evaluation.benchmark.timing import Table, against, timed
from nkf_jax.exports.c import generate
from nkf_jax.files.samples import Block, Signal, resample
from nkf_jax.filters.lookup import make_layout, takes
from nkf_jax.runtime.arguments import USUAL_LIMIT_DB, check_denoising
from nkf_jax.weights.find import find_model
from nkf_jax.weights.load import load_model

_FULL_BAND = 48000
Task = Callable[[], object]


def _options(entry: str) -> dict[str, Any]:
    """An entry is a model, which may follow `denoise:` or `isolate:`."""
    model = entry.removeprefix("denoise:").removeprefix("isolate:")
    return {"model": model} | {way: entry.startswith(f"{way}:") for way in ("denoise", "isolate")}


def _request(entry: str, rate: int = SCENE_RATE) -> Request:
    model, denoise, isolate = _options(entry).values()
    return Request(find_model(model), rate, 1, True, check_denoising(denoise, isolate).part)


@functools.cache
def _exported(entry: str, rate: int = SCENE_RATE) -> tuple[ctypes.CDLL, int]:
    """The library, and the bytes of its source."""
    exported = generate(_request(entry, rate), USUAL_LIMIT_DB)
    return load_library(exported.header + exported.source), len(exported.source)


def _in_c(entry: str, ref: Signal, mic: Signal, rate: int = SCENE_RATE) -> Task:
    library, out = _exported(entry, rate)[0], np.empty_like(mic)
    state = ctypes.create_string_buffer(library.nkf_state_size())

    def run() -> None:
        library.nkf_init(state)
        library.nkf_process(state, ref.ctypes, mic.ctypes, out.ctypes, ctypes.c_size_t(len(mic)))

    return run


def _in_onnx(model: str, seconds: float) -> Task:
    """The step alone, with no FFT and no tracker."""
    from nkf_jax.exports.onnx.graph import onnx_step

    runtime = import_extra("onnxruntime")
    options = runtime.SessionOptions()
    options.intra_op_num_threads = 1
    session = runtime.InferenceSession(onnx_step(_request(model), USUAL_LIMIT_DB), options)
    rng = np.random.default_rng(0)
    feed = {
        x.name: rng.standard_normal(x.shape, np.float32) * (x.name != "state")
        for x in session.get_inputs()
    }
    hops = round(
        seconds * SCENE_RATE / make_layout(load_model(_options(model)["model"]).config).hop
    )
    return lambda: functools.reduce(
        lambda state, _: session.run(None, feed | {"state": state})[1], range(hops), feed["state"]
    )


def _chunks(stream: Stream, ref: Signal | Block, mic: Signal, size: int) -> Iterator[Task]:
    for at in range(0, len(mic) - size + 1, size):
        yield functools.partial(stream.process, ref[at : at + size], mic[at : at + size])


def _in_chunks(ref: Signal | Block, mic: Signal, rate: int, **options: Any) -> Task:
    stream = Stream(rate, ref_channels=ref.ndim, **options)
    chunks = list(_chunks(stream, ref, mic, rate // 100))
    return lambda: [call() for call in (stream.reset, *chunks)]


def _other_ways(entry: str, ref: Signal, mic: Signal, seconds: float) -> dict[str, Task]:
    options = _options(entry)
    wants = takes(load_model(options["model"]).config)
    runs: dict[str, Task] = {
        "cancel, JAX": functools.partial(cancel, ref, mic, backend="jax", **options),
        "Stream, JAX": _in_chunks(ref, mic, SCENE_RATE, backend="jax", **options),
    }
    if wants.ref_channels > 1:
        runs["Stream, stereo"] = _in_chunks(np.c_[ref, ref[::-1]], mic, SCENE_RATE, **options)
    if wants.spectra:
        runs["ONNX step"] = _in_onnx(entry, seconds)
    return runs


def _grid(title: str, cells: dict[tuple[str, str], str]) -> Table:
    rows, columns = (list(dict.fromkeys(key[axis] for key in cells)) for axis in (0, 1))
    return [
        [title, *columns],
        *([row, *(cells.get((row, c), "–") for c in columns)] for row in rows),
    ]


def _load(
    entry: str, factor: float, peak: float, ref: Signal, mic: Signal, config: ConfigDict
) -> dict[str, str]:
    """`factor` is the C's real-time factor, and `peak` the core's multiply-adds a second."""
    fresh = functools.partial(Stream, **_options(entry))
    runs = (_chunks(fresh(), ref, mic, SCENE_RATE // 100) for _ in range(config.rounds))
    alone = 1000 * np.array([[*map(timed, chunks)] for chunks in runs])
    work, (library, size) = multiply_adds_per_second(_request(entry)), _exported(entry)
    many, threads = crowding(fresh, ref, mic, config.streams)
    return {
        "Real-time factor of the C": f"{factor:.4f}",
        "Million multiply-adds a second": f"{work / 1e6:.0f}",
        f"Share of the core's {peak / 1e9:.0f} billion": f"{work / factor / peak:.0%}",
        "10 ms chunk, mean (ms)": f"{alone.mean():.3f}",
        "10 ms chunk, 99.9th percentile (ms)": f"{np.percentile(alone, 99.9):.2f}",
        "10 ms chunk, worst at its median over the rounds (ms)": f"{np.median(alone, 0).max():.2f}",
        f"Time each of {config.streams} streams over one alone": f"{many:.2f}",
        "Streams on two threads over one": f"{threads:.2f}",
        "nkf.c (kB)": f"{size / 1e3:.0f}",
        "State (kB)": f"{library.nkf_state_size() / 1e3:.0f}",
    }


def _aec3_seconds(ref: Signal, mic: Signal, rate: int = SCENE_RATE) -> float:
    """Less those of its binding: the same calls, with nothing switched on."""
    return timed(lambda: peers.aec3(ref, mic, rate)) - timed(lambda: peers.webrtc(ref, mic, rate))


def _peer_table(config: ConfigDict, aec3: Callable[[], float], ref: Signal, mic: Signal) -> Table:
    def own_seconds(name: str) -> float:
        peer = peers.find_peer(name)
        binding = timed(functools.partial(peer.idle, ref, mic)) if peer.idle else 0.0
        return timed(lambda: peer.process(ref, mic)) - binding

    rows = [[f"Peer, with {peers.webrtc_version()}", "Real-time factor", "× AEC3"]]
    for name in config.peers:
        pairs = np.array([(aec3(), own_seconds(name)) for _ in range(config.rounds)])
        seconds, ratio = np.median(pairs[:, 1]), np.median(pairs[:, 1] / pairs[:, 0])
        rows.append([name.partition(":")[0], f"{seconds / config.seconds:.4f}", f"{ratio:.2f}"])
    return rows


def _time_table(runs: dict[tuple[str, str], Task], aec3: Callable[[], float], rounds: int) -> dict:
    for run in runs.values():
        run()
    return against(aec3, runs, rounds)


def _ratios(times: dict) -> Table:
    cells = {key: f"{ratio:.2f}" for key, (_, ratio) in times.items()}
    return _grid(f"Time over AEC3's, {' '.join(target_flags())}", cells)


def other_ways_table(config: ConfigDict) -> Table:
    ref, mic = (scene := timed_scene(config.seconds)).ref, scene.mic
    ways = {entry: _other_ways(entry, ref, mic, config.seconds) for entry in config.command_models}
    runs = {(way, entry): run for entry in ways for way, run in ways[entry].items()}
    return _ratios(_time_table(runs, functools.partial(_aec3_seconds, ref, mic), config.rounds))


def speed_tables(config: ConfigDict) -> list[Table]:
    scene, times = timed_scene(config.seconds), dict[tuple[str, str], np.ndarray]()
    for rate, name in ((SCENE_RATE, ""), (_FULL_BAND, ", 48 kHz")):
        ref, mic = (resample(x, SCENE_RATE, rate) for x in (scene.ref, scene.mic))
        runs: dict[tuple[str, str], Task] = {}
        for entry in config.models if rate == SCENE_RATE else config.wide_models:
            runs[f"C{name}", entry] = _in_c(entry, ref, mic, rate)
            runs[f"Stream{name}", entry] = _in_chunks(ref, mic, rate, **_options(entry))
            runs[f"cancel{name}", entry] = functools.partial(
                cancel, ref, mic, rate, **_options(entry)
            )
        times |= _time_table(runs, functools.partial(_aec3_seconds, ref, mic, rate), config.rounds)

    peak, load, ref, mic = core_peak(), dict[tuple[str, str], str](), scene.ref, scene.mic
    for entry in config.models:
        facts = _load(entry, times["C", entry][0] / config.seconds, peak, ref, mic, config)
        load |= {(name, entry): text for name, text in facts.items()}
    aec3 = functools.partial(_aec3_seconds, ref, mic)
    return [_ratios(times), _grid("Load", load), _peer_table(config, aec3, ref, mic)]
