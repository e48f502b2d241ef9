"""Timings inside this process, of every way to run a model."""

import ctypes
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from nkf_jax.backends.c.compiler import cached_library, target_flags
from nkf_jax.backends.c.export import c_files
from nkf_jax.backends.program import Request
from nkf_jax.canceller import Stream, cancel
from nkf_jax.data.example import demo_scene
from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.errors import import_extra
from nkf_jax.evaluation import peers
from nkf_jax.evaluation.benchmark.arithmetic import core_peak, multiply_adds_per_second
from nkf_jax.evaluation.benchmark.timing import Table, against, timed
from nkf_jax.files.samples import Block, Signal, resample
from nkf_jax.filters.lookup import make_layout, takes
from nkf_jax.weights.find import find_model
from nkf_jax.weights.load import load_model

_FULL_BAND = 48000
Task = Callable[[], object]


def _request(model: str) -> Request:
    return Request(find_model(model), SCENE_RATE, 1, True)


@functools.cache
def _exported(model: str) -> tuple[ctypes.CDLL, int]:
    """The library, and the bytes of its source."""
    files = c_files(_request(model))
    source = files["nkf.c"].replace(b'#include "nkf.h"', files["nkf.h"]).decode()
    return cached_library(source, lambda: source), len(files["nkf.c"])


def _in_c(model: str, ref: Signal, mic: Signal) -> Task:
    library, out = _exported(model)[0], np.empty_like(mic)
    state = ctypes.create_string_buffer(library.nkf_state_size())

    def run() -> None:
        library.nkf_init(state)
        library.nkf_process(state, ref.ctypes, mic.ctypes, out.ctypes, ctypes.c_size_t(len(mic)))

    return run


def _in_onnx(model: str, seconds: float) -> Task:
    """The step alone, with no FFT and no tracker."""
    from nkf_jax.backends.onnx.step import onnx_step

    runtime = import_extra("onnxruntime", "onnx")
    options = runtime.SessionOptions()
    options.intra_op_num_threads = 1
    session = runtime.InferenceSession(onnx_step(_request(model)), options)
    rng = np.random.default_rng(0)
    feed = {
        x.name: rng.standard_normal(x.shape, np.float32) * (x.name != "state")
        for x in session.get_inputs()
    }
    hops = round(seconds * SCENE_RATE / make_layout(load_model(model).config).hop)
    return lambda: functools.reduce(
        lambda state, _: session.run(None, feed | {"state": state})[1], range(hops), feed["state"]
    )


def _chunks(stream: Stream, ref: Signal | Block, mic: Signal, rate: int) -> Iterator[Task]:
    size = rate // 100
    for at in range(0, len(mic) - size + 1, size):
        yield functools.partial(stream.process, ref[at : at + size], mic[at : at + size])


def _in_chunks(ref: Signal | Block, mic: Signal, rate: int, **options: Any) -> Task:
    stream = Stream(rate, ref_channels=ref.ndim, **options)
    chunks = list(_chunks(stream, ref, mic, rate))
    return lambda: [call() for call in (stream.reset, *chunks)]


def _runs(model: str, ref: Signal, mic: Signal, seconds: float) -> dict[str, Task]:
    config = load_model(model).config
    runs: dict[str, Task] = {
        "C": _in_c(model, ref, mic),
        "cancel": functools.partial(cancel, ref, mic, model=model),
        "Stream": _in_chunks(ref, mic, SCENE_RATE, model=model),
        "cancel, JAX": functools.partial(cancel, ref, mic, model=model, backend="jax"),
        "Stream, JAX": _in_chunks(ref, mic, SCENE_RATE, model=model, backend="jax"),
    }
    if takes(config).ref_channels > 1:
        runs["Stream, stereo"] = _in_chunks(
            np.stack([ref, ref[::-1]], axis=1), mic, SCENE_RATE, model=model
        )
    if takes(config).spectra:
        runs["ONNX step"] = _in_onnx(model, seconds)
    return runs


def _grid(title: str, cells: dict[tuple[str, str], str]) -> Table:
    rows, columns = (list(dict.fromkeys(key[axis] for key in cells)) for axis in (0, 1))
    return [
        [title, *columns],
        *([row, *(cells.get((row, c), "–") for c in columns)] for row in rows),
    ]


def _load(
    model: str, factor: float, peak: float, ref: Signal, mic: Signal, config: ConfigDict
) -> dict[str, str]:
    """`factor` is the C's real-time factor, and `peak` the core's multiply-adds a second."""

    def fresh_chunks(samples: int) -> Iterator[Task]:
        return _chunks(Stream(model=model), ref[:samples], mic[:samples], SCENE_RATE)

    alone = [timed(chunk) for _ in range(config.rounds) for chunk in fresh_chunks(len(mic))]
    streams = [fresh_chunks(2 * SCENE_RATE) for _ in range(config.streams)]
    shared = [timed(chunk) for turn in zip(*streams, strict=True) for chunk in turn]
    work, (library, size) = multiply_adds_per_second(model), _exported(model)
    return {
        "Real-time factor of the C": f"{factor:.4f}",
        "Million multiply-adds a second": f"{work / 1e6:.0f}",
        f"Share of the core's {peak / 1e9:.0f} billion": f"{work / factor / peak:.0%}",
        "10 ms chunk, 99.9th percentile (ms)": f"{1000 * np.percentile(alone, 99.9):.2f}",
        f"Real-time factor each, {config.streams} streams": f"{100 * np.mean(shared):.4f}",
        "nkf.c (kB)": f"{size / 1e3:.0f}",
        "State (kB)": f"{library.nkf_state_size() / 1e3:.0f}",
    }


def _aec3_seconds(ref: Signal, mic: Signal, rate: int = SCENE_RATE) -> float:
    """Less those of its binding: the same calls, with nothing switched on."""
    return timed(lambda: peers.aec3(ref, mic, rate)) - timed(lambda: peers.webrtc(ref, mic, rate))


def _peer_table(config: ConfigDict, aec3: Callable[[], float], ref: Signal, mic: Signal) -> Table:
    names = [name for name in config.get("peers", ("speex",)) if name != "aec3"]
    others = {
        name.partition(":")[0]: functools.partial(peers.find_peer(name).process, ref, mic)
        for name in names
    }
    own = float(np.median([aec3() for _ in range(config.rounds)]))
    times = {f"aec3 ({peers.webrtc_version()})": np.array([own, 1.0])}
    times |= against(aec3, others, config.rounds) if others else {}
    rows = [[name, f"{x[0] / config.seconds:.4f}", f"{x[1]:.2f}"] for name, x in times.items()]
    return [["Peer", "Real-time factor", "× AEC3"], *rows]


def speed_tables(config: ConfigDict) -> list[Table]:
    models, seconds, rounds = config.models, config.seconds, config.rounds
    scene = demo_scene(seconds)
    ref, mic = scene.ref, scene.mic
    wide = resample(ref, SCENE_RATE, _FULL_BAND), resample(mic, SCENE_RATE, _FULL_BAND)
    runs = {
        (way, model): run
        for model in models
        for way, run in _runs(model, ref, mic, seconds).items()
    }
    wide_runs = {
        ("Stream, 48 kHz", model): _in_chunks(*wide, _FULL_BAND, model=model) for model in models
    }
    for run in runs.values():
        run()
    aec3 = functools.partial(_aec3_seconds, ref, mic)
    wide_aec3 = functools.partial(_aec3_seconds, *wide, _FULL_BAND)
    times = against(aec3, runs, rounds) | against(wide_aec3, wide_runs, rounds)
    ratios = {key: f"{ratio:.2f}" for key, (_, ratio) in times.items()}

    peak, load = core_peak(), dict[tuple[str, str], str]()
    for model in models:
        facts = _load(model, times["C", model][0] / seconds, peak, ref, mic, config)
        load |= {(name, model): text for name, text in facts.items()}
    return [
        _grid(f"Time over AEC3's, {' '.join(target_flags())}", ratios),
        _grid("Load", load),
        _peer_table(config, aec3, ref, mic),
    ]
