"""The exports on other processors, and under sanitisers: `make platforms`."""

import functools
import subprocess
from pathlib import Path

import numpy as np
import pytest

from nkf_jax import Stream
from nkf_jax.backends.c.compiler import zig
from nkf_jax.evaluation import metrics
from nkf_jax.evaluation.recordings import folder_sets
from nkf_jax.evaluation.testsets import Clip
from tests.helpers import DATA, hiss, in_room, ratio, scene

pytestmark = pytest.mark.platform

HARNESS = Path(__file__).with_name("harness.c")
BUILDS = {
    "native": (["cc", "-O2", "-march=native"], []),
    "AVX2": (["cc", "-O2", "-mavx2", "-mfma"], []),
    "SSE2": (["cc", "-O2", "-std=c11"], []),
    # As wide as AVX-512, on any machine.
    "16 lanes": (["cc", "-O1", "-Wno-psabi", "-DNKF_LANES=16"], []),
    "plain C11": (["cc", "-O1", "-std=c11", "-DNKF_LANES=1"], []),
    "ARM64": (
        [*(zig() or ["zig"]), "-O2", "-s", "-target", "aarch64-linux-gnu.2.17"],
        ["qemu-aarch64", "-L", "/usr/aarch64-linux-gnu"],
    ),
    "sanitised": (
        [
            "cc",
            "-O0",
            "-DNKF_LANES=4",
            "-fsanitize=address,undefined,float-cast-overflow",
            "-fno-sanitize-recover=all",
        ],
        [],
    ),
}
IN_NODE = """
import { readFileSync, writeFileSync } from "node:fs";
import { Canceller } from "./nkf.js";
const frames = new Float32Array(new Uint8Array(readFileSync("in.raw")).buffer);
const [ref, mic] = [0, 1].map((channel) => frames.filter((_, i) => i % 2 === channel));
const canceller = new Canceller(new WebAssembly.Module(readFileSync("nkf.wasm")));
writeFileSync("out.raw", canceller.process([ref], mic));
"""


def program(exported, build, model, *flags):
    """A function from frames, shaped (samples, channels), to the output."""
    if build == "WebAssembly":
        folder = exported("wasm", model)

        def in_node(frames):
            np.float32(frames).tofile(folder / "in.raw")
            subprocess.run(["node", "--input-type=module", "-e", IN_NODE], cwd=folder, check=True)
            return np.fromfile(folder / "out.raw", np.float32)

        return in_node
    folder, (command, runner) = exported("c", model, *flags), BUILDS[build]
    subprocess.run([*command, "-I.", HARNESS, "nkf.c", "-lm", "-o", build], cwd=folder, check=True)
    return lambda frames: np.frombuffer(
        subprocess.check_output([*runner, folder / build], input=np.float32(frames).tobytes()),
        np.float32,
    )


@functools.cache
def pairs(model):
    """A made-up call, and ten seconds of a real pair of each talk type if there are any."""
    ref, _, near, *_ = scene(6)
    found = [(ref, np.tanh(9 * in_room(ref, 150)) / 9 + near + hiss(len(ref)), "double talk")]
    for test_set in folder_sets("real", [DATA / "devices"], False) if DATA.exists() else []:
        found.append((*(signal[:160000] for signal in test_set.cases[1].load()[:2]), test_set.talk))
    return [
        (Clip(ref, mic), talk, Stream(model=model, backend="jax").process(ref, mic))
        for ref, mic, talk in found
    ]


@pytest.mark.parametrize(
    ("build", "model"),
    [
        *(
            (build, "default")
            for build in ("native", "AVX2", "SSE2", "16 lanes", "plain C11", "ARM64", "WebAssembly")
        ),
        *((build, "paper") for build in ("native", "ARM64")),
        ("ARM64", "realtime"),
    ],
)
def test_every_build_gives_what_jax_gives_and_scores_the_same(exported, build, model):
    run = program(exported, build, model)
    for clip, talk, expected in pairs(model):
        # Under qemu, a second of sound takes several.
        if build == "ARM64" and model != "default" and talk != "double talk":
            continue
        out = run(np.stack([clip.ref, clip.mic], axis=1))
        assert ratio(clip.mic, out - expected) > 50
        ours, theirs = (
            metrics.score(clip, x, ("aecmos_echo", "aecmos_other"), talk).values
            for x in (out, expected)
        )
        assert len(ours) == 2
        assert ours == pytest.approx(theirs, abs=0.01)


@pytest.mark.parametrize(
    ("model", "flags"),
    [("default", ()), ("realtime", ("--ref-channels=2", "--sample-rate=8000")), ("pnlms", ())],
)
def test_the_sanitisers_find_nothing_and_bad_samples_poison_nothing(exported, model, flags):
    rng, ref = np.random.default_rng(0), scene(6).ref
    frames = np.float32([*[ref] * (1 + bool(flags)), in_room(ref, 60)]).T.copy()
    frames[:4000] = rng.standard_normal(frames[:4000].shape) * 10 ** rng.uniform(-44, 0, (4000, 1))
    spoilt = rng.integers(4000, 20000, 300)
    frames[spoilt, rng.integers(frames.shape[1], size=300)] = rng.choice(
        [np.nan, np.inf, -np.inf, 3e38], 300
    )
    loud = 1e10 * rng.uniform(-1, 1, (8000, frames.shape[1]))
    out = program(exported, "sanitised", model, *flags)(np.concatenate([frames, loud, 0 * loud]))
    assert np.isfinite(out).all()
    assert ratio(frames[-32000:, -1], out[: len(frames)][-32000:]) > 15


@pytest.mark.parametrize(
    "command",
    [["x86_64-w64-mingw32-gcc"], [*(zig() or ["zig"]), "-target", "aarch64-macos"]],
    ids=["Windows", "macOS"],
)
def test_it_compiles_for_other_systems(exported, command, tmp_path):
    built = tmp_path / "example.exe"
    build = [*command, "-O1", "example.c", "nkf.c", "-lm", "-o", built]
    subprocess.run(build, cwd=exported("c", "tfdkf"), check=True)
    assert built.stat().st_size > 10000


def test_it_compiles_for_avx512_on_a_machine_without_it(exported):
    command = ["cc", "-O1", "-march=skylake-avx512", "-S", "nkf.c", "-o", "-"]
    assembly = subprocess.check_output(command, cwd=exported("c", "default"), text=True)
    assert "%zmm" in assembly


STACK = """
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include "nkf.h"
enum { SIZE = 1 << 20 };
static _Alignas(4096) unsigned char stack[SIZE], *top;
static void *work(void *state) {
    static float ref[16000 * NKF_REF_CHANNELS], mic[16000];
    for (int i = 0; i < 16000; i++) mic[i] = ref[i * NKF_REF_CHANNELS] = (float)(rand() % 99) / 999;
    top = __builtin_frame_address(0);
    nkf_process(state, ref, mic, mic, 16000);
    return NULL;
}
int main(void) {
    void *state = malloc(nkf_state_size());
    pthread_attr_t attributes;
    pthread_t thread;
    nkf_init(state);
    memset(stack, 0xa5, SIZE);
    pthread_attr_init(&attributes);
    pthread_attr_setstack(&attributes, stack, SIZE);
    pthread_create(&thread, &attributes, work, state);
    pthread_join(thread, NULL);
    printf("%td", top - stack - (ptrdiff_t)strspn((char *)stack, "\\xa5"));
}
"""


@pytest.mark.parametrize(
    "command",
    [
        ["cc", "-O0", "-march=native"],
        [*(zig() or ["zig"]), "-O0", "-fno-sanitize=all"],
        ["cc", "-O1", "-march=native"],
    ],
    ids=["GCC, debug", "Clang, debug", "GCC"],
)
def test_the_largest_model_needs_under_32_kb_of_stack(exported, command):
    folder = exported("c", "default", "--ref-channels=2", "--denoise")
    (folder / "stack.c").write_text(STACK)
    build = [*command, "stack.c", "nkf.c", "-lm", "-pthread", "-Wl,-z,now", "-o", "stack"]
    subprocess.run(build, cwd=folder, check=True)
    print(used := int(subprocess.check_output(folder / "stack")), "bytes")
    assert 1000 < used < 32000


DENORMALS = """
#include <stdio.h>
#include <stdlib.h>
#include "nkf.c"
int main(void) {
    void *state = malloc(nkf_state_size());
    nkf_init(state);
    float ref[256], mic[256];
    int most = 0;
    for (int hop = 0; hop < 700; hop++) {
        for (int i = 0; i < 256; i++) ref[i] = hop < 40 ? rand() / (float)RAND_MAX - 0.5f : 0;
        for (int i = 0; i < 256; i++) mic[i] = ref[(i + 250) % 256];
        nkf_process(state, ref, mic, mic, 256);
        const uint32_t *bits = (uint32_t *)state + ((header *)state)->gap;
        int count = 0;
        for (int i = 0; i < clean.float_state->end; i++) count += (bits[i] << 1) - 1 < 0xffffff;
        most = count > most ? count : most;
    }
    printf("%d of %d", most, clean.float_state->end);
}
"""
WASI = """
const wasi = new (require("node:wasi").WASI)({ version: "preview1" });
const code = new WebAssembly.Module(require("node:fs").readFileSync("count"));
wasi.start(new WebAssembly.Instance(code, { wasi_snapshot_preview1: wasi.wasiImport }));
"""


@pytest.mark.parametrize(
    ("flags", "runner"),
    [
        (
            ["-target", "arm-linux-gnueabihf"],
            ["qemu-arm", "-L", "/usr/arm-linux-gnueabihf", "count"],
        ),
        (
            ["-target", "wasm32-wasi", "-msimd128"],
            ["node", "--experimental-wasi-unstable-preview1", "-e", WASI],
        ),
        (["-DNKF_LANES=1"], ["./count"]),
    ],
    ids=["ARM32", "WebAssembly", "plain C11"],
)
def test_a_long_silence_leaves_the_state_clear_of_denormals(exported, flags, runner):
    folder = exported("c", "tfdkf")
    (folder / "count.c").write_text(DENORMALS)
    build = [*zig(), "-O2", "-s", *flags, "count.c", "-lm", "-o", "count"]
    subprocess.run(build, cwd=folder, check=True)
    most, floats = map(int, subprocess.check_output(runner, cwd=folder, text=True).split(" of "))
    assert floats > 10000
    assert most == 0
