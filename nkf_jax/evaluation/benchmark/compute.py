"""Timings inside this process. Rounds are interleaved, so a busy machine slows all alike."""

import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from nkf_jax.canceller.stream import Stream
from nkf_jax.canceller.recording import cancel
from nkf_jax.backends.jax.options import compiler_options
from nkf_jax.data.example import demo_scene
from nkf_jax.evaluation import peers
from nkf_jax.pipeline.hop import Chunk, make_pipeline
from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.weights.load import load_model

HOP = 256
Table = list[list[str]]


def timed(function: Callable[[], object]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def _multiplications(jaxpr: Any) -> int:
    """Products and elementwise multiplications. FFTs are left out."""
    count = 0
    for equation in jaxpr.eqns:
        kind, params = equation.primitive.name, equation.params
        if kind in ("dot_general", "mul", "integer_pow"):
            result = equation.outvars[0].aval
            summed = params["dimension_numbers"][0][0] if kind == "dot_general" else ()
            depth = math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
            count += result.size * depth * (4 if result.dtype.kind == "c" else 1)
        elif inner := params.get("jaxpr"):
            inner = inner.jaxpr if isinstance(inner, ClosedJaxpr) else inner
            count += params.get("length", 1) * _multiplications(inner)
    return count


def multiply_adds_per_second(name: str) -> float:
    model = load_model(name)
    pipeline, hop = make_pipeline(model.config, SCENE_RATE, True), np.zeros(HOP, np.float32)
    traced = jax.make_jaxpr(lambda p: pipeline.step(p, pipeline.init(), Chunk(hop, hop, HOP)))
    return _multiplications(traced(model.params).jaxpr) * SCENE_RATE / HOP


def matrix_peak() -> float:
    """Multiply-adds a second in a large float32 product."""
    square = jax.jit(lambda x: x @ x, compiler_options=compiler_options())
    matrix = jax.numpy.ones((768, 768))
    return 768**3 / min(timed(lambda: square(matrix).block_until_ready()) for _ in range(10))


def _hop_times(streams: Sequence[Stream], ref: np.ndarray, mic: np.ndarray) -> list[float]:
    return [
        timed(functools.partial(stream.process, ref[at : at + HOP], mic[at : at + HOP]))
        for at in range(0, len(ref) - HOP + 1, HOP)
        for stream in streams
    ]


def speed_tables(models: Sequence[str], seconds: float, rounds: int, streams: int) -> list[Table]:
    scene = demo_scene(seconds)
    ref, mic = np.asarray(scene.ref), np.asarray(scene.mic)
    whole: dict[str, Callable[[], object]] = {
        name: functools.partial(peer, ref, mic) for name, peer in peers.PEERS.items()
    }
    whole |= {name: functools.partial(cancel, ref, mic, model=name) for name in models}
    for name in models:
        cancel(ref[:HOP], mic[:HOP], model=name)
    file_times: dict[str, list[float]] = {name: [] for name in whole}
    hop_times: dict[str, list[list[float]]] = {name: [] for name in models}
    for _ in range(rounds):
        for name, run in whole.items():
            file_times[name].append(timed(run))
            if name in models:
                hop_times[name].append(_hop_times([Stream(model=name)], ref, mic))

    def factors(times: Any) -> list[str]:
        ratio = np.median(np.divide(times, file_times["aec3"]))
        return [f"{np.median(times) / seconds:.4f}", f"{ratio:.2f}"]

    peak = matrix_peak()
    files = [["Whole file", "RTF", "× AEC3", "Million MAC/s", f"Share of {peak / 1e9:.0f} GMAC/s"]]
    for name, times in file_times.items():
        load = ["–", "–"]
        if name in models:
            rate = multiply_adds_per_second(name)
            load = [f"{rate / 1e6:.0f}", f"{rate * seconds / np.median(times) / peak:.0%}"]
        files.append([name, *factors(times), *load])

    live = [["Stream", "RTF", "× AEC3", "Median hop (ms)", "99th percentile", "Longest"]]
    live[0].append(f"RTF each, {streams} at once")
    for name, hops in hop_times.items():
        many = [Stream(model=name) for _ in range(streams)]
        shared = np.mean(_hop_times(many, ref[: 2 * SCENE_RATE], mic[: 2 * SCENE_RATE]))
        spread = (f"{1000 * t:.2f}" for t in np.percentile(hops, [50, 99, 100]))
        live.append([name, *factors(np.sum(hops, 1)), *spread, f"{shared * SCENE_RATE / HOP:.4f}"])
    return [files, live]
