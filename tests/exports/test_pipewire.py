"""The plug-in and the live example, in a PipeWire server of their own: `make platforms`."""

import contextlib
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import scipy.signal
import soundfile

from nkf_jax.cli import main
from nkf_jax.data.example import demo_scene
from nkf_jax.files.samples import resample
from tests.helpers import ROOT, ratio

pytestmark = pytest.mark.platform

RATE = 48000
SCENE = demo_scene()
FAR, TALKER = (resample(x, 16000, RATE) for x in (SCENE.ref[:128000], SCENE.voice[112000:208000]))
NEWER = os.environ.get("NKF_JAX_PIPEWIRE")
UNPACKED = pytest.mark.skipif(not NEWER, reason="set NKF_JAX_PIPEWIRE: see .ci/get-pipewire")
VERSIONS = None, pytest.param(NEWER, marks=UNPACKED)
TARGETS = """
    capture.props = { node.target = microphone }
    playback.props = { node.target = loudspeaker }
    audio.channels"""


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plugin")
    assert main(["export", "--format=pipewire", "-o", str(folder)]) == 0
    return folder


class Server:
    def __init__(self, folder, stack):
        self.folder, self.stack, self.log = folder, stack, folder / "log"
        plugins = os.environ.get("SPA_PLUGIN_DIR") or next(Path("/usr/lib").glob("*/spa-0.2"))
        shutil.copytree(plugins, folder / "spa")
        homes = "HOME", "XDG_RUNTIME_DIR", "XDG_STATE_HOME", "XDG_CONFIG_HOME"
        self.env = os.environ | dict.fromkeys(homes, str(folder))
        self.env |= {"SPA_PLUGIN_DIR": f"{folder}/spa", "DBUS_SESSION_BUS_ADDRESS": "disabled:"}

    def start_daemon(self, prefix):
        """The clients stay the system's."""
        env = self.env
        if prefix:
            libraries = next(Path(prefix).glob("usr/lib/*/spa-0.2")).parent
            own = shutil.copytree(libraries / "spa-0.2", self.folder / "spa-1")
            shutil.copytree(self.folder / "spa" / "aec", own / "aec", dirs_exist_ok=True)
            env = env | {
                "PATH": f"{prefix}/usr/bin:{env['PATH']}",
                "LD_LIBRARY_PATH": str(libraries),
                "PIPEWIRE_MODULE_DIR": str(libraries / "pipewire-0.3"),
                "SPA_PLUGIN_DIR": str(own),
            }
        version = subprocess.check_output(["pipewire", "--version"], env=env, text=True)
        assert not prefix or "Linked with libpipewire 1." in version
        self.start("pipewire", "-c", "room.conf", env=env)

    def start(self, *command, env=None):
        # Where it is allowed, a priority spares the audio from whatever else the machine does.
        command = "nice", "-n", "-15", *command
        with self.log.open("ab") as log:
            process = subprocess.Popen(
                map(str, command), env=env or self.env, cwd=ROOT, stdout=log, stderr=log
            )
        self.stack.callback(process.wait)
        self.stack.callback(process.kill)
        return process

    def run(self, *command):
        assert self.start(*command).wait(200) == 0, self.log.read_text()[-2000:]

    def links(self):
        return subprocess.run(
            ["pw-link", "-l"], env=self.env, capture_output=True, text=True
        ).stdout

    def wait_until(self, condition):
        deadline = time.monotonic() + 60
        while not condition():
            assert time.monotonic() < deadline, self.log.read_text()[-2000:]
            time.sleep(0.1)

    def play(self, signal, target):
        soundfile.write(path := self.folder / f"{target}.wav", signal, RATE, "FLOAT")
        return self.start("pw-play", "--target", target, path)

    def record(self, players, *sources):
        """`players` starts what is to be heard, and returns once that has ended."""
        paths = [self.folder / f"{source}.wav" for source in sources]
        flags = "--format=f32", f"--rate={RATE}", "--channels=2"
        recorders = [
            self.start("pw-record", *flags, "--target", *x)
            for x in zip(sources, paths, strict=True)
        ]
        self.wait_until(lambda: all(x.exists() and x.stat().st_size > 50000 for x in paths))
        players()
        time.sleep(0.7)
        for recorder in recorders:
            recorder.terminate()
            recorder.wait()
        return [soundfile.read(path)[0].mean(axis=1) for path in paths]


@pytest.fixture(params=VERSIONS, ids=["system", "1.x"])
def server(request, tmp_path_factory):
    """Starts the server, with an export installed, and any change to that one's config."""
    folder, rng = tmp_path_factory.mktemp("pw"), np.random.default_rng(0)
    tails = 0.02 * rng.standard_normal((6000, 2)) * np.exp(-np.arange(6000) / 900)[:, None]
    soundfile.write(
        folder / "room.wav", np.r_[np.zeros((2000, 2)), [[0.8, 0.6]], tails], RATE, "FLOAT"
    )
    config = folder / "pipewire" / "room.conf"
    (more := config.with_suffix(".conf.d")).mkdir(parents=True)
    config.write_text(
        Path(__file__).with_name("room.conf").read_text().replace("@FOLDER@", str(folder))
    )

    def start(export=None, change=("", "")):
        if export:
            shutil.copy(export / "libspa-aec-nkf.so", folder / "spa" / "aec")
            text = (export / "60-nkf.conf").read_text().replace("audio.channels", TARGETS)
            (more / "60-nkf.conf").write_text(text.replace(*change))
        running.start_daemon(request.param)
        running.wait_until((folder / "pipewire-0").exists)
        running.start("wireplumber", "-c", "policy.conf")
        running.wait_until(
            lambda: all(x in running.links() for x in ("room-in", "room-out", "microphone-in"))
        )
        return running

    with contextlib.ExitStack() as stack:
        running = Server(folder, stack)
        yield start


def lag(late, early):
    return int(np.argmax(scipy.signal.correlate(late, early))) - len(early) + 1


def test_it_removes_the_echo_of_stereo_playback(exported, server):
    running, stereo = server(exported), np.stack([FAR, 0.5 * FAR[::-1]], axis=1)
    heard, kept = running.record(
        lambda: running.play(stereo, "nkf-sink").wait(), "microphone", "nkf-source"
    )
    later = slice(np.argmax(abs(heard) > 1e-3) + RATE, None)
    print(f"echo removed: {ratio(heard[later], kept[later]):.1f} dB")
    assert heard[later].std() > 0.01
    assert ratio(heard[later], kept[later]) > 40


def test_it_keeps_a_talker_over_the_far_end(exported, server):
    def both():
        far = running.play(FAR, "nkf-sink")
        time.sleep(1.5)
        running.play(TALKER, "air").wait()
        far.wait()

    running = server(exported)
    (kept,) = running.record(both, "nkf-source")
    kept = kept[lag(kept, TALKER) :][: len(TALKER)]
    print(f"talker: {ratio(kept, TALKER):+.2f} dB")
    assert abs(ratio(kept, TALKER)) < 1.5
    assert ratio(TALKER, kept - TALKER) > 8


def test_it_drops_no_audio_when_the_quantum_changes(exported, server):
    """At a change, PipeWire itself moves every recording by a cycle or two, with no plug-in too.

    That spoils a piece or two. A wrong block size spoils every piece until the next change.
    """

    def talk():
        talker = running.play(probe, "air")
        for quantum in (1024, 480, 512, 1024):
            time.sleep(2)
            running.run("pw-metadata", "-n", "settings", 0, "clock.force-quantum", quantum)
        talker.wait()

    probe, piece = 0.05 * np.random.default_rng(0).standard_normal(10 * RATE), RATE // 4
    first = " ".join(f"default.clock.{x}quantum = 512" for x in ("", "min-", "max-"))
    running = server(exported, ("context.", f"context.properties = {{ {first} }}\ncontext."))
    (kept,) = running.record(talk, "nkf-source")
    pieces = probe.reshape(-1, piece)
    marks = "".join("+-"[int(ratio(x, x - kept[lag(kept, x) :][:piece]) < 20)] for x in pieces)
    print("intact:", marks)
    assert 5 * "-" not in marks
    assert marks.count("+") >= 24


def test_a_wrong_rate_is_refused_and_the_server_goes_on(exported, server):
    running = server(exported, ("audio.rate = 48000", "audio.rate = 44100"))
    assert "built for 48000 Hz, and audio.rate is 44100" in running.log.read_text()
    assert "nkf" not in running.links()


def test_it_allocates_only_at_its_start(exported):
    listing = subprocess.check_output(["objdump", "-d", exported / "libspa-aec-nkf.so"], text=True)
    assert len([x for x in listing.splitlines() if "call" in x and "alloc@plt" in x]) == 1


@pytest.mark.parametrize("server", [None], indirect=True)
def test_the_live_example_runs_through_alsa(server, tmp_path):
    running = server()
    device = 'type pipewire playback_node "loudspeaker" capture_node "microphone"'
    (running.folder / ".asoundrc").write_text(f"pcm.!default {{ {device} }}\n")
    soundfile.write(tmp_path / "reply.wav", FAR, RATE)
    command = (
        sys.executable,
        "examples/live_agent.py",
        tmp_path / "reply.wav",
        tmp_path / "heard.wav",
    )
    (heard,) = running.record(lambda: running.run(*command, "--seconds=7"), "microphone")
    assert ratio(resample(heard, RATE, 16000), soundfile.read(tmp_path / "heard.wav")[0]) > 20
