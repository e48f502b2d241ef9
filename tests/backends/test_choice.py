"""Both back ends give the same sound, and nothing about the cache stops a run."""

import os
import sys

import jax
import numpy as np
import pytest

from nkf_jax import cancel
from nkf_jax.backends import cache
from nkf_jax.backends.c import compiler
from nkf_jax.errors import BuildError
from nkf_jax.evaluation.systems import streamed
from tests.helpers import finish, in_room, ratio, run, scene, start

REF, _, NEAR, *_ = scene(4)
MIC = in_room(REF, 150) + NEAR
SOURCE = "int nkf_answer(void) { return 42; }\n"


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "nkf-jax"


@pytest.mark.slow
def test_jax_and_native_agree_whatever_jax_is_set_to():
    with jax.disable_jit(), jax.enable_x64():
        on_jax = streamed(REF, MIC, backend="jax")
    assert ratio(MIC, on_jax - streamed(REF, MIC, backend="native")) > 60


@pytest.mark.slow
def test_without_a_compiler_auto_falls_back_and_native_says_why(tmp_path):
    script = """
import sys, numpy as np, nkf_jax
ref, mic = np.load(sys.argv[1])
np.save(sys.argv[1], nkf_jax.cancel(ref, mic, model="pfdkf", delay=140))
nkf_jax.cancel(ref, mic, model="pfdkf", backend="native")
"""
    np.save(tmp_path / "pair.npy", [REF, MIC])
    env = {
        "CC": "no-such-cc",
        "XDG_CACHE_HOME": str(tmp_path),
        "JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS": "1",
    }
    _, log = run("-c", script, tmp_path / "pair.npy", env=env, status=1)
    assert "running on JAX" in log
    assert "cannot run no-such-cc" in log.splitlines()[-1]
    assert (
        ratio(MIC, np.load(tmp_path / "pair.npy") - cancel(REF, MIC, model="pfdkf", delay=140)) > 60
    )


def test_code_is_built_once_and_again_when_damaged_or_on_another_processor(home, monkeypatch):
    builds = []

    def answer():
        return compiler.cached_library("key", lambda: builds.append(1) or SOURCE).nkf_answer()

    assert (answer(), answer(), len(builds)) == (42, 42, 1)
    (entry,) = home.glob("[!.]*")
    assert home.stat().st_mode & 0o777 == (0o700 if os.getuid() else 0o755)
    entry.write_bytes(entry.read_bytes()[:-900])
    assert (answer(), answer(), len(builds)) == (42, 42, 2)
    monkeypatch.setattr(cache, "_machine", lambda: "another")
    assert (answer(), len(builds)) == (42, 3)


def test_a_cache_that_is_a_file_or_open_to_others_is_not_used(home):
    home.write_text("in the way")
    assert compiler.load_library(SOURCE).nkf_answer() == 42
    home.unlink()
    home.mkdir()
    os.chmod(home, 0o777)
    assert compiler.load_library(SOURCE).nkf_answer() == 42
    assert not any(home.iterdir())


@pytest.mark.skipif(os.getuid() != 0, reason="only root can make a folder of another user's")
def test_a_cache_of_root_s_serves_everyone_and_a_refusal_gives_its_true_reason(home, monkeypatch):
    compiler.load_library(SOURCE)
    monkeypatch.setenv("CC", "no-such-cc")
    monkeypatch.setattr(os, "getuid", lambda: 1000)
    assert compiler.load_library(SOURCE).nkf_answer() == 42
    for change, reason in [
        (lambda: monkeypatch.setattr(cache, "_machine", lambda: "other"), "another processor"),
        (lambda: home.chmod(0o775), "others can write"),
        (lambda: os.chown(home, 1001, -1), "another user owns"),
    ]:
        change()
        with pytest.raises(BuildError, match=f"{reason}.*no-such-cc"):
            compiler.load_library(SOURCE)


def test_code_built_with_portable_flags_serves_another_processor(home, monkeypatch):
    monkeypatch.setenv("NKF_CFLAGS", "-O2")
    compiler.load_library(SOURCE)
    monkeypatch.setenv("CC", "no-such-cc")
    monkeypatch.setattr(cache, "_machine", lambda: "another")
    assert compiler.load_library(SOURCE).nkf_answer() == 42


def test_a_compiler_error_is_one_line(home):
    with pytest.raises(BuildError, match=r"^[^\n]*failed[^\n]*error[^\n]*$"):
        compiler.load_library("not C")


def test_with_the_code_cached_jax_is_never_imported():
    cancel(REF, MIC)
    script = "import sys, nkf_jax, nkf_jax.cli; nkf_jax.cancel([0.1], [0.1]); print(*sys.modules)"
    modules = {name.split(".")[0] for name in run("-c", script)[0].decode().split()}
    assert "numpy" in modules
    assert not modules & {"jax", "flax", "scipy", "av"}
    assert "jax" in sys.modules


@pytest.mark.parametrize("command", ["'unclosed", "true", "/"])
def test_an_odd_compiler_falls_back_to_jax(home, monkeypatch, caplog, command):
    monkeypatch.setenv("CC", command)
    out = cancel(REF[:999], MIC[:999], 8000 + len(command), "pfdkf", delay=0)
    assert np.isfinite(out).all()
    assert "running on JAX" in caplog.text


def test_processes_share_a_build_in_progress(tmp_path):
    script = f"""
import pathlib, sys, time
from nkf_jax.backends.c.compiler import cached_library
folder = pathlib.Path(sys.argv[1])
def source():
    (folder / f"built-{{sys.argv[2]}}").touch()
    while len([*folder.glob("asked-*")]) < 3:
        time.sleep(0.01)
    time.sleep(0.2)
    return {SOURCE!r}
(folder / f"asked-{{sys.argv[2]}}").touch()
print(cached_library("key", source).nkf_answer())
"""
    env = {"XDG_CACHE_HOME": str(tmp_path)}
    processes = [start("-c", script, tmp_path, number, env=env) for number in range(3)]
    assert [int(finish(process)[0]) for process in processes] == [42] * 3
    assert len([*tmp_path.glob("built-*")]) == 1


@pytest.mark.slow
def test_a_build_holds_up_no_other_stream_and_a_forked_child_gets_it_too(tmp_path):
    (tmp_path / "cc").write_text(f"""#!/bin/sh
if mkdir {tmp_path}/first 2>/dev/null; then until [ -e {tmp_path}/go ]; do sleep 0.05; done; fi
exec cc "$@"
""")
    (tmp_path / "cc").chmod(0o755)
    script = """
import os, pathlib, sys, threading, time
from nkf_jax import Stream
folder = pathlib.Path(sys.argv[1])
Stream(model="tfdkf", delay=0)
os.environ["CC"] = str(folder / "cc")
slow = lambda: Stream(8100, "tfdkf", delay=0, backend="native")
(thread := threading.Thread(target=slow)).start()
while not (folder / "first").exists():
    time.sleep(0.02)
Stream(model="tfdkf", delay=0)
if not (child := os.fork()):
    Stream(8200, "tfdkf", delay=0, backend="native")
    (folder / "go").touch()
    os._exit(not slow())
assert os.waitpid(child, 0)[1] == 0
thread.join()
assert "jax" not in sys.modules
"""
    run("-c", script, tmp_path, env={"XDG_CACHE_HOME": str(tmp_path)})
