"""nkf-jax-runtime, installed by itself: `make platforms`."""

import io
import json
import os
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pytest

from nkf_jax import Stream, cancel
from nkf_jax.backends.c.compiler import zig
from nkf_jax.cli import main
from tests.helpers import ROOT, hiss, in_room, ratio, scene

pytestmark = pytest.mark.platform

REF, _, NEAR, *_ = scene(3)
MIC = np.float32(in_room(REF, 150) + NEAR + hiss(len(REF)))
PROGRAM = """
import io, json, pickle, sys
import numpy as np
import nkf_jax, nkf_jax.integrations.call

ref, mic = np.load(io.BytesIO(sys.stdin.buffer.read()))
stream = pickle.loads(pickle.dumps(nkf_jax.Stream()))
outputs, errors = [stream.process(ref, mic), nkf_jax.cancel(ref, mic)], []
for options in ({"model": "paper"}, {"sample_rate": 8000}, {"denoise": True}, {"backend": "jax"}):
    try:
        nkf_jax.Stream(**options)
    except ValueError as error:
        errors.append(str(error))
print(json.dumps([np.array(outputs).tolist(), errors, nkf_jax._level()]))
"""
HARNESS = """
#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>
#define CALL(library, result, name, ...) ((result (*)(__VA_ARGS__))dlsym(library, name))
int main(int count, char **paths) {
    static float signals[3][48000];
    void *clean = dlopen(paths[1], RTLD_NOW), *track = dlopen(paths[2], RTLD_NOW);
    void *tracker = CALL(track, void *, "nkf_unit", void)();
    void *state = malloc(CALL(clean, size_t, "nkf_live_size", void *)(tracker));
    CALL(clean, void, "nkf_live_start", void *, void *, float)(tracker, state, 1);
    size_t floats = CALL(clean, size_t, "nkf_live_scratch", void *)(tracker);
    void *scratch = aligned_alloc(64, 4 * floats);
    fread(signals, sizeof *signals, 2, stdin);
    CALL(clean, void, "nkf_live_process", void *, void *, void *, void *, void *, void *, size_t,
         int)(scratch, tracker, state, signals[0], signals[1], signals[2], 48000, 0);
    return !fwrite(signals[2], sizeof *signals, 1, stdout);
}
"""


def export(folder, *flags):
    assert main(["export", "--format=wheel", "-o", str(folder), *flags]) == 0
    (wheel,) = Path(folder).glob("nkf_jax_runtime-*.whl")
    return wheel


@pytest.fixture(scope="module")
def installed():
    """In a folder that any user can read."""
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name)).chmod(0o755)
        flags = "--quiet", "--constraint", ROOT / "requirements.txt", "--target", folder / "site"
        subprocess.run([sys.executable, "-m", "pip", "install", *flags, export(folder)], check=True)
        yield folder / "site"


def run_alone(site, *runner):
    """With no other package, no compiler and no home. Root hands the run to nobody."""
    signals, env = io.BytesIO(), {"PYTHONPATH": str(site), "HOME": "/nonexistent", "PATH": ""}
    np.save(signals, [REF, MIC])
    # Nobody may be able to read this Python's own folder, so its modules are loaded first.
    drop = "import asyncio, os, nkf_jax; os.getuid() or os.setuid(65534)"
    command = [*runner, os.path.realpath(sys.executable), "-S", "-c", f"{drop}\n{PROGRAM}"]
    return json.loads(subprocess.check_output(command, env=env, cwd="/", input=signals.getvalue()))


def test_it_cancels_as_the_full_package_does_and_says_what_it_lacks(installed):
    outputs, errors, _ = run_alone(installed)
    for out, expected in zip(outputs, (Stream().process(REF, MIC), cancel(REF, MIC)), strict=True):
        assert ratio(MIC, out - expected) > 50
    assert "has default, and not 'paper'" in errors[0]
    assert "default at 16000 Hz, and not at 8000 Hz" in errors[1]
    assert "not at 16000 Hz denoise=" in errors[2]
    assert "has no JAX" in errors[3]


def test_its_python_files_are_the_package_s_own(installed):
    top = installed / "nkf_jax" / "__init__.py"
    assert top.read_bytes() == (ROOT / "nkf_jax/exports/wheel/package.py").read_bytes()
    paths = [*set(top.parent.rglob("*.py")) - {top}]
    assert {"pipecat.py", "livekit.py", "stream.py"} <= {path.name for path in paths}
    assert all(x.read_bytes() == (ROOT / x.relative_to(installed)).read_bytes() for x in paths)
    assert not (installed / "jax").exists()


@pytest.mark.parametrize(("processor", "level"), [("Nehalem", "baseline"), ("Haswell", "avx2")])
def test_it_picks_the_code_that_an_older_processor_can_run(installed, processor, level):
    (out, _), _, chosen = run_alone(installed, shutil.which("qemu-x86_64"), "-cpu", processor)
    assert chosen == level
    assert ratio(MIC, out - Stream().process(REF, MIC)) > 50


def test_the_code_for_arm64_runs_under_qemu(tmp_path):
    wheel = export(tmp_path, "--machine=aarch64", "--model=tfdkf")
    assert wheel.name.endswith("manylinux2014_aarch64.whl")
    zipfile.ZipFile(wheel).extractall(tmp_path)
    built = tmp_path / "nkf_jax" / "built"
    ((_, units),) = json.loads((built / "index.json").read_text())["models"]["tfdkf"]
    paths = [built / f"{name}-baseline.so" for name in units]
    (tmp_path / "main.c").write_text(HARNESS)
    flags = "-O2", "-s", "-w", "-target", "aarch64-linux-gnu.2.17"
    subprocess.run([*zig(), *flags, "main.c", "-ldl", "-o", "main"], cwd=tmp_path, check=True)
    command = ["qemu-aarch64", "-L", "/usr/aarch64-linux-gnu", tmp_path / "main", *paths]
    out = np.frombuffer(
        subprocess.check_output(command, input=np.r_[REF, MIC].tobytes()), np.float32
    )
    assert ratio(MIC, out - Stream(model="tfdkf").process(REF, MIC)) > 50
