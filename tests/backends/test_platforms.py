"""The exports on other processors, under sanitisers and in a browser: `make platforms`."""

import base64
import functools
import os
import subprocess
from pathlib import Path

import numpy as np
import pytest
import soundfile

from nkf_jax import Stream
from nkf_jax.backends.c.compiler import zig
from nkf_jax.cli import main
from nkf_jax.evaluation import metrics
from nkf_jax.evaluation.benchmark import browser
from nkf_jax.evaluation.recordings import folder_sets
from nkf_jax.evaluation.systems import streamed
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
        [*(zig() or ["zig"]), "-O2", "-s", "-target", "aarch64-linux-musl"],
        ["qemu-aarch64"],
    ),
    "sanitised": (
        [
            "cc",
            "-O0",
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


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    @functools.cache
    def export(kind, model, *flags):
        folder = tmp_path_factory.mktemp(kind)
        assert main(["export", "--format", kind, "--model", model, "-o", str(folder), *flags]) == 0
        return folder

    return export


def program(exported, build, model, *flags):
    """A function from frames, shaped (samples, channels), to the output."""
    if build == "WebAssembly":
        folder = exported("wasm", model)
        (folder / "package.json").write_text('{"type": "module"}')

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
        *(
            (build, model)
            for build in ("native", "ARM64", "WebAssembly")
            for model in ("realtime", "paper")
        ),
    ],
)
def test_every_build_gives_what_jax_gives_and_scores_the_same(exported, build, model):
    run = program(exported, build, model)
    for clip, talk, expected in pairs(model):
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


@pytest.mark.parametrize("target", ["x86_64-windows-gnu", "aarch64-macos", "arm-linux-musleabihf"])
def test_it_compiles_for_other_systems(exported, target):
    folder = exported("c", "tfdkf")
    subprocess.run(
        [*zig(), "-O1", "-target", target, "example.c", "nkf.c", "-lm", "-o", target],
        cwd=folder,
        check=True,
    )
    assert (folder / target).stat().st_size > 10000


def test_it_compiles_for_avx512_on_a_machine_without_it(exported):
    command = ["cc", "-O1", "-march=skylake-avx512", "-S", "nkf.c", "-o", "-"]
    assembly = subprocess.check_output(command, cwd=exported("c", "default"), text=True)
    assert "%zmm" in assembly


def screenshot(driver, name):
    if folder := os.environ.get("NKF_JAX_SCREENSHOTS"):
        driver.save_screenshot(f"{folder}/{name}.png")


def test_the_page_cleans_two_files(exported, tmp_path):
    ref, _, near, *_ = scene(8)
    mic = in_room(ref, 120) + near * (np.arange(len(ref)) > 64000)
    soundfile.write(tmp_path / "<b>ref.wav", ref, 16000, "FLOAT")
    soundfile.write(tmp_path / "mic.wav", mic, 16000, "FLOAT")
    with browser.open_page(exported("wasm", "default")) as driver:
        browser.clean_in_page(driver, tmp_path / "<b>ref.wav", tmp_path / "mic.wav")
        screenshot(driver, "files")
        assert driver.find_element("id", "ref-name").text == "<b>ref.wav"
        encoded = driver.execute_async_script("""
            const reader = new FileReader();
            reader.onload = () => arguments[0](reader.result.split(",")[1]);
            fetch(download.href).then((r) => r.blob()).then((blob) => reader.readAsDataURL(blob));
        """)
        decibels = driver.execute_async_script("""
            const sine = new Float32Array(512).map((_, i) => Math.sin((i * 37 * Math.PI) / 256));
            import("./spectrogram.js").then((m) => arguments[0]([...m.spectrum(sine, 0)]));
        """)
        driver.execute_script("""
            const dataTransfer = new DataTransfer();
            for (const name of ["a_mic.wav", "b.wav"])
                dataTransfer.items.add(new File(["text"], name));
            dispatchEvent(new DragEvent("drop", { dataTransfer }));
        """)
        browser.wait_for(driver, "status", "Error: b.wav: this browser cannot read it")
    (tmp_path / "out.wav").write_bytes(base64.b64decode(encoded))
    out = soundfile.read(tmp_path / "out.wav")[0]
    np.testing.assert_allclose(out[:-1024], streamed(ref, mic)[:-1024], atol=2e-4)
    assert (np.argmax(decibels), max(decibels)) == (37, pytest.approx(0, abs=0.01))


def test_the_live_mode_keeps_a_talker_and_its_worklet_removes_an_echo(exported, tmp_path):
    soundfile.write(tmp_path / "talker.wav", scene(8).near, 16000)
    with browser.open_page(
        exported("wasm", "default"), f"--use-file-for-fake-audio-capture={tmp_path}/talker.wav"
    ) as driver:
        browser.wait_for(driver, "status", "Waiting")
        driver.find_element("id", "live").click()
        driver.execute_async_script("setTimeout(arguments[0], 6000)")
        heard, kept = map(
            int, browser.wait_for(driver, "live-status", r"(-\d+) dB, cleaned (-\d+) dB").groups()
        )
        screenshot(driver, "live")
        driver.find_element("id", "live").click()
        browser.wait_for(driver, "live", "Start")
        # The fake microphone cannot hear the page, so this echo is made inside the audio graph.
        left = driver.execute_async_script("""
            const context = new OfflineAudioContext(1, 64000, 16000);
            const buffer = context.createBuffer(1, 64000, 16000);
            const x = buffer.getChannelData(0);
            x.forEach((_, i) => (x[i] = (Math.random() - 0.5) * Math.sin(i / 900) ** 2));
            const wasm = await (await fetch("nkf.wasm")).arrayBuffer();
            await context.audioWorklet.addModule("worklet.js");
            const options = { numberOfInputs: 2, outputChannelCount: [1] };
            options.processorOptions = { wasm };
            const canceller = new AudioWorkletNode(context, "nkf", options);
            const player = new AudioBufferSourceNode(context, { buffer });
            player.connect(new DelayNode(context, { delayTime: 0.15 })).connect(canceller, 0, 0);
            player.connect(canceller, 0, 1);
            canceller.connect(context.destination);
            player.start();
            arguments[0]([...(await context.startRendering()).getChannelData(0)]);
        """)
    assert heard > -40
    assert abs(kept - heard) <= 3
    assert 0 < np.std(left) < 0.005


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
        (["-target", "arm-linux-musleabihf"], ["qemu-arm", "count"]),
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
    subprocess.run([*zig(), "-O1", *flags, "count.c", "-lm", "-o", "count"], cwd=folder, check=True)
    most, floats = map(int, subprocess.check_output(runner, cwd=folder, text=True).split(" of "))
    assert floats > 10000
    assert most == 0
