import functools
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest
import soundfile
from ml_collections import ConfigDict

from nkf_jax.data.scenes import convolve
from nkf_jax.dsp.signals import delayed, rms
from nkf_jax.dsp.xla import compiler_options
from nkf_jax.evaluation.stress import double_talk
from nkf_jax.files import workdirs

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("NKF_JAX_TEST_DATA", ROOT.parent / "shared" / "data"))
FIXTURES = ROOT / "tests" / "fixtures"
RELEASED = DATA / "released" / "nkf_epoch70.pt"
MODELS = (
    "default",
    "realtime",
    "default-2",
    "default-1",
    "paper",
    "meta-af",
    "tfdkf",
    "pfdkf",
    "pnlms",
)


def needs(what, is_there):
    """For the tests of `make outside`."""
    skip = pytest.mark.skipif(not is_there, reason=f"needs {what}")
    return [pytest.mark.outside, skip]


def marked(marks):
    return lambda test: functools.reduce(lambda test, mark: mark(test), marks, test)


FFMPEG = needs("ffmpeg", shutil.which("ffmpeg"))
needs_ffmpeg = marked(FFMPEG)
needs_data = marked(needs("the reference data: set NKF_JAX_TEST_DATA", RELEASED.exists()))


def ratio(a, b):
    return 10 * np.log10(np.sum(np.square(a)) / (np.sum(np.square(b)) + 1e-30))


def hiss(samples, seed=0):
    return 1.5e-4 * np.random.default_rng((99, seed)).standard_normal(samples)


def in_room(signal, milliseconds, seed=0):
    """An echo as loud as the signal, whose direct sound comes so much later."""
    tail = (
        0.04
        * np.random.default_rng((98, seed)).standard_normal(2000)
        * np.exp(-np.arange(2000) / 350)
    )
    echo = convolve(signal, np.r_[1, tail])
    return delayed(echo * rms(signal) / rms(echo), 16 * milliseconds)


@functools.cache
def speech(number, seconds):
    """One of 24 spoken sentences, from its first sound, and repeated to fill the time."""
    signal = soundfile.read(ROOT / "tests" / "speech" / f"{number:02d}.opus")[0]
    signal = signal[np.argmax(abs(signal) > 0.1 * abs(signal).max()) :]
    return np.resize(0.05 * signal / signal.std(), seconds * 16000)


def scene(seconds=3, number=0):
    """Reference, echo and near end in double talk, from the built-in signals."""
    config = ConfigDict({"far": "", "near": "", "rooms": "decaying", "seed": 0})
    return double_talk(config, number, seconds)


def start(*arguments, env=None, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    command = [sys.executable, *map(str, arguments)]
    return subprocess.Popen(command, cwd=ROOT, env=os.environ | (env or {}), **options)


def finish(process, status=0, stdin=None):
    try:
        out, err = process.communicate(stdin, timeout=400)
    finally:
        process.kill()
    assert process.returncode == status, err.decode(errors="replace")[-3000:]
    return out, err.decode(errors="replace")


def run(*arguments, status=0, stdin=b"", env=None):
    return finish(start(*arguments, env=env, stdin=subprocess.PIPE), status, stdin)


def kill_when(condition, *arguments):
    process = start(*arguments, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    deadline = time.monotonic() + 300
    try:
        while not condition():
            assert process.poll() is None, "it ended before it could be killed"
            assert time.monotonic() < deadline
            time.sleep(0.002)
    finally:
        process.kill()
        process.wait()


def curve(workdir, name):
    records = workdirs.read_records(workdir / "metrics.jsonl")
    return {record["step"]: record[name] for record in records if name in record}


def quick_jit(function):
    return jax.jit(function, compiler_options=compiler_options(quick=True))


def complex_normal(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)).astype(np.complex64)


def heard_from(signal, direct_db, seed=0):
    """The signal as loud as it was, with so much more direct than reverberant sound."""
    tail = np.random.default_rng((97, seed)).standard_normal(6000) * np.exp(-np.arange(6000) / 900)
    tail[:60] = 0
    heard = convolve(signal, np.r_[10 ** (direct_db / 20) * np.linalg.norm(tail), tail])
    return heard * rms(signal) / rms(heard)
