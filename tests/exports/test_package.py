"""The export as an npm package, and the page's worker on real pairs: `make platforms`."""

import json
import subprocess

import numpy as np
import pytest

from nkf_jax import cancel
from nkf_jax.data.example import demo_scene
from nkf_jax.evaluation.benchmark.browser import open_page, wait_for
from nkf_jax.evaluation.systems import streamed
from nkf_jax.files.audio import read_mono
from tests.helpers import DATA, needs_data, ratio

pytestmark = pytest.mark.platform

SCENE = demo_scene()
FILES = """
import { readFileSync, writeFileSync } from "node:fs";
const read = (name) => new Float32Array(new Uint8Array(readFileSync(name)).buffer);
"""
IN_NODE = """
import { createCanceller, LATENCY } from "nkf-jax";
const [canceller, ref] = [await createCanceller(), read("ref")];
const out = canceller.process([ref.map(() => 0), ref.map((x) => 2 * x)], read("mic"));
writeFileSync("out", out.slice(LATENCY));
"""
IN_VITE = """
import { createNode, type Status } from "nkf-jax";
const context = new OfflineAudioContext(1, 3 * 48000, 48000);
const buffer = context.createBuffer(1, 3 * 48000, 48000);
buffer.getChannelData(0).forEach((_, i, x) => (x[i] = (Math.random() - 0.5) * Math.sin(i / 2700) ** 2));
const player = new AudioBufferSourceNode(context, { buffer });
createNode(context).then(async (canceller) => {
  player.connect(new DelayNode(context, { delayTime: 0.15 })).connect(canceller, 0, 0);
  player.connect(canceller, 0, 1);
  canceller.connect(context.destination);
  const told = new Promise<Status>((done) => (canceller.port.onmessage = ({ data }) => data.echoFound && done(data)));
  player.start();
  const out = (await context.startRendering()).getChannelData(0);
  const left = Math.sqrt(out.reduce((sum, x) => sum + x * x) / out.length);
  document.getElementById("said")!.textContent = `${(await told).delayMs.toFixed(0)} ms, ${left}`;
});
"""  # noqa: E501
IN_THE_WORKER = """
const [, , folder, count] = process.argv;
const { cleanRecording } = await import(`${folder}/recording.js`);
const module = new WebAssembly.Module(readFileSync(`${folder}/nkf.wasm`));
for (let n = 0; n < count; n++) {
  const [ref, mic] = [read(`${n}.ref`), read(`${n}.mic`)];
  const [right, swapped] = [[ref, mic], [mic, ref]].map(([a, b]) => cleanRecording(module, [a], [b], false));
  writeFileSync(`${n}.out`, right.cleaned ?? mic);
  console.log(JSON.stringify([right, swapped].map((x) => x.problem ?? (x.delayMs === null ? "no echo" : x.mayBeSwapped ? "doubt" : "done"))));
}
"""  # noqa: E501


def run(folder, *command):
    return subprocess.check_output(map(str, command), cwd=folder, text=True, timeout=600)


@pytest.fixture
def project(exported, tmp_path):
    def install(*others):
        (tmp_path / "package.json").write_text('{"type": "module"}')
        flags = "--no-audit", "--no-fund", "--no-update-notifier"
        run(tmp_path, "npm", "install", *flags, exported("wasm", "default"), *others)
        return tmp_path

    return install


def test_node_imports_it_and_hears_both_channels(project):
    (folder := project()).joinpath("main.js").write_text(FILES + IN_NODE)
    SCENE.ref.tofile(folder / "ref")
    SCENE.mic.tofile(folder / "mic")
    run(folder, "node", "main.js")
    out = np.fromfile(folder / "out", np.float32)
    assert ratio(SCENE.mic, out - streamed(SCENE.ref, SCENE.mic)[: len(out)]) > 40


def test_a_vite_project_is_typed_and_bundles_the_worklet(project):
    folder = project("vite@6", "typescript@5")
    (folder / "main.ts").write_text(IN_VITE)
    (folder / "index.html").write_text(
        '<p id="said"></p><script type="module" src="main.ts"></script>'
    )
    checks = "--noEmit", "--strict", "--module", "nodenext", "--target", "es2022", "--skipLibCheck"
    run(folder, "node_modules/.bin/tsc", *checks, "main.ts")
    run(folder, "node_modules/.bin/vite", "build")
    with open_page(folder / "dist") as driver:
        delay, left = wait_for(driver, "said", r"(\d+) ms, (.+)").groups()
    assert int(delay) == pytest.approx(150, abs=1)
    assert 0 < float(left) < 0.005


@needs_data
@pytest.mark.parametrize("name", ["devices", "aec-challenge"])
def test_real_pairs_are_cleaned_as_by_the_command_and_never_when_swapped(exported, tmp_path, name):
    mics = sorted((DATA / name).rglob("*_mic.*"))
    paths = [(mic.with_name(mic.name.replace("_mic.", "_lpb.")), mic) for mic in mics]
    pairs = [[read_mono(path, 16000) for path in pair] for pair in paths]
    for number, pair in enumerate(pairs):
        for signal, suffix in zip(pair, ("ref", "mic"), strict=True):
            signal.tofile(tmp_path / f"{number}.{suffix}")
    (tmp_path / "main.mjs").write_text(FILES + IN_THE_WORKER)
    lines = run(tmp_path, "node", "main.mjs", exported("wasm", "default"), len(pairs)).splitlines()
    faults = []
    for number, (path, pair, line) in enumerate(zip(mics, pairs, lines, strict=True)):
        right, swapped = json.loads(line)
        behind = ratio(np.fromfile(tmp_path / f"{number}.out", np.float32), cancel(*pair))
        if behind > 3 or right == "early" or swapped == "done":
            faults.append(f"{path.name}: {right}, {behind:.1f} dB behind; swapped: {swapped}")
    assert len(pairs) > 10
    assert not faults, "\n".join(faults)
