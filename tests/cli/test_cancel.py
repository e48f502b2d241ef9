import json
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile

from nkf_jax import __version__, cancel
from nkf_jax.cli import main
from nkf_jax.dsp.erle import erle
from nkf_jax.evaluation import stress
from nkf_jax.files.audio import read_mono
from nkf_jax.files.samples import resample
from tests.helpers import (
    ROOT,
    finish,
    hiss,
    in_room,
    needs,
    needs_ffmpeg,
    run,
    scene,
    speech,
    start,
)

REF, ECHO, NEAR, *_ = scene(4)
ECHO = np.pad(ECHO, (1600, 0))[: len(REF)]
MIC = ECHO + NEAR
PCM = np.rint(np.stack([REF, MIC], 1) * 32768).astype("<i2")


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs `nkf-jax cancel` in a folder that holds ref.wav and mic.wav."""
    monkeypatch.chdir(tmp_path)
    soundfile.write("ref.wav", REF, 16000)
    soundfile.write("mic.wav", MIC, 16000)

    def call(*options, x="ref.wav", y="mic.wav", o="out.wav", status=0, force=True):
        options += ("--force",) * force
        pair = [f"--ref={x}", f"--mic={y}"] if x else []
        assert main(["cancel", *pair, f"--output={o}", *options]) == status
        return capsys.readouterr().err

    return call


def test_it_cancels_and_reports_the_delay(command):
    assert command("-a").splitlines()[-1].startswith("delay: 10")
    assert erle(ECHO, soundfile.read("out.wav")[0] - NEAR) > 10


@pytest.mark.parametrize(("suffix", "subtype", "rate"), stress.FORMATS[:8])
def test_the_output_keeps_the_format(command, suffix, subtype, rate):
    soundfile.write(f"in{suffix}", MIC[:-3], rate, subtype)
    command(y=f"in{suffix}", o=f"out{suffix}")
    before, after = soundfile.info(f"in{suffix}"), soundfile.info(f"out{suffix}")
    assert (after.subtype, after.frames, after.samplerate) == (subtype, before.frames, rate)
    assert erle(ECHO[:-3], soundfile.read(f"out{suffix}")[0] - NEAR[:-3]) > 4


@pytest.mark.parametrize("suffix", [".mp3", ".ogg"])
def test_reading_in_blocks_decodes_as_reading_whole_does(command, suffix):
    soundfile.write(f"mic{suffix}", MIC, 16000)
    command("--delay=97", y=f"mic{suffix}")
    ref, mic = (read_mono(Path(name), 16000) for name in ("ref.wav", f"mic{suffix}"))
    # Two decoders differ in their last bits, which is all there is to hear in an opening silence.
    np.testing.assert_allclose(mic, soundfile.read(f"mic{suffix}")[0], atol=1e-5)
    np.testing.assert_allclose(soundfile.read("out.wav")[0], cancel(ref, mic, delay=97), atol=1e-4)


def test_rates_lengths_channels_and_names_may_differ(command):
    name = os.fsdecode(b"-r\xe9f \n'$x.raw")
    soundfile.write("ref.wav", np.tile(resample(REF, 16000, 48000)[:-999, None], 3), 48000)
    os.rename("ref.wav", name)
    soundfile.write("mic.wav", np.stack([MIC, ECHO], 1), 16000, "FLOAT")
    assert "mixed down" in command(x=name, o="out.flac")
    out = soundfile.read("out.flac")[0]
    assert soundfile.info("out.flac").subtype == "PCM_24"
    assert min(erle(ECHO, out[:, 0] - NEAR), erle(ECHO, out[:, 1])) > 10


def test_one_file_can_hold_both_signals(command):
    soundfile.write("both.wav", PCM[:, ::-1], 16000)
    assert "--ref-channel" in command(x="both.wav", y="both.wav", status=1)
    assert "no channel 3" in command("--ref-channel=3", x="both.wav", y="both.wav", status=1)
    command("--ref-channel=2", x="both.wav", y="both.wav")
    np.testing.assert_allclose(soundfile.read("out.wav")[0], cancel(*PCM.T), atol=1e-4)


@pytest.mark.parametrize("length", [b"\0\0\0\0", b"\xff\xff\xff\xff"])
def test_wav_from_a_pipe_has_no_length(command, tmp_path, length):
    data = bytearray((tmp_path / "mic.wav").read_bytes())
    data[4:8] = data[40:44] = length
    command()
    files = "-x", tmp_path / "ref.wav", "-y", "-", "-o", tmp_path / "piped.wav"
    run("-m", "nkf_jax", "cancel", *files, stdin=bytes(data))
    assert (tmp_path / "piped.wav").read_bytes() == (tmp_path / "out.wav").read_bytes()


@needs_ffmpeg
@pytest.mark.parametrize("suffix", ["m4a", "webm", "mkv"])
def test_a_recorders_file_cleans_as_its_decoded_wav_does(command, suffix):
    def ffmpeg(line):
        subprocess.run(["ffmpeg", "-v", "error", "-y", *line.split()], check=True)

    ffmpeg(f"-i ref.wav -i mic.wav -map 0 -map 1 -ar 48000 -b:a 96k both.{suffix}")
    ffmpeg(f"-i both.{suffix} -map 0:0 a.wav -map 0:1 b.wav")
    assert "track 1 as the reference" in command(
        "--model=tfdkf", x=f"both.{suffix}", y=f"both.{suffix}"
    )
    command("--model=tfdkf", x="a.wav", y="b.wav", o="expected.wav")
    ours, expected = (
        erle(ECHO, read_mono(Path(name), 16000)[: len(ECHO)] - NEAR)
        for name in ("out.wav", "expected.wav")
    )
    assert ours > max(expected - 0.3, 5)


def test_channels_of_opposite_polarity_have_an_echo(command):
    soundfile.write("mic.wav", np.c_[MIC, -MIC], 16000)
    assert "delay: 10" in command()
    assert erle(ECHO, soundfile.read("out.wav")[0][:, 1] + NEAR) > 10


@needs_ffmpeg
def test_a_video_keeps_its_picture_and_the_tracks_taken_are_named(command):
    def ffmpeg(line):
        return subprocess.check_output(["ffmpeg", "-v", "error", "-y", *line.split()])

    ffmpeg(
        "-i ref.wav -i mic.wav -f lavfi -i testsrc=d=4:s=64x48 -map 0 -map 0 -map 1 -map 2 a.mp4"
    )
    assert "--ref-channel or --mic-channel" in command(x="a.mp4", y="a.mp4", status=1)
    log = command("--ref-channel=2", "--mic-channel=3", x="a.mp4", y="a.mp4", o="b.mp4")
    assert all(x in log for x in ("track 2 as the reference", "track 3 as the microphone"))
    assert len({ffmpeg(f"-i {name}.mp4 -map 0:v -c copy -f md5 -") for name in "ab"}) == 1
    ffmpeg("-i b.mp4 -map 0:a:2 mic.flac -map 0:a:1 ref.flac")
    assert erle(ECHO, read_mono(Path("mic.flac"), 16000)[: len(ECHO)] - NEAR) > 5
    assert erle(REF, read_mono(Path("ref.flac"), 16000)[: len(REF)] - REF) > 10


def test_a_closed_terminal_leaves_no_partial_file(command, tmp_path):
    soundfile.write("long.wav", np.tile(MIC, 200), 16000)
    files = (
        f"-{flag}{tmp_path / name}.wav"
        for flag, name in zip("xyo", ("ref", "long", "out"), strict=True)
    )
    process = start(
        "-m", "nkf_jax", "cancel", *files, preexec_fn=lambda: signal.signal(1, signal.SIG_DFL)
    )
    while not any(tmp_path.glob(".*.partial")):
        assert process.poll() is None
    process.send_signal(signal.SIGHUP)
    finish(process, 129)
    assert sorted(os.listdir()) == ["long.wav", "mic.wav", "ref.wav"]


def test_version(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out == f"nkf-jax {__version__}\n"


def test_warnings(command):
    soundfile.write("near.wav", NEAR, 16000)
    assert "no trace" in command(y="near.wav")
    assert "look swapped" in command(x="mic.wav", y="ref.wav")
    assert "same signal" in command(y="ref.wav")
    soundfile.write("early.wav", np.roll(MIC, -2560), 16000)
    assert "warning" not in command(y="early.wav")


def test_each_span_that_may_keep_its_echo_is_named_with_its_times(command):
    ref = np.concatenate([speech(number, 5) for number in range(9)])
    time = np.arange(len(ref)) / 16000
    soundfile.write("ref.wav", ref[time < 35], 16000)
    soundfile.write(
        "mic.wav", in_room(ref, 80) * ((time < 10) | (time > 22)) + hiss(len(ref)), 16000
    )
    log = command("--report=found.json")
    assert re.search(r"warning: from 0:(09|10)\S+ to 0:2[12]\S+ the echo was lost", log)
    assert re.search(r"warning: from 0:3[45]\S+ to 0:45.0 there is no reference", log)
    spans = json.loads(Path("found.json").read_text())["spans"]
    assert [x["state"] for x in spans] == ["cancelled", "echo lost", "cancelled", "no reference"]
    assert all(x["delay_ms"] == 80 and x["echo_removed_db"] > 40 for x in spans[::2])


def test_a_steady_drift_is_one_delay_and_a_drift(command):
    ref = np.concatenate([speech(number, 5) for number in range(20)])
    soundfile.write("ref.wav", ref, 16000)
    soundfile.write("mic.wav", resample(in_room(ref, 15), 16000, 16000 * (1 - 400e-6)), 16000)
    log = command()
    assert re.fullmatch(
        r"echo removed: [3-9]\d dB\ndelay: 15 ms, with -(39|40)\d ppm of clock drift\n",
        log[log.index("echo") :],
    )


def _cut(suffix):
    def write(path):
        soundfile.write(path, MIC, 16000, format=suffix)
        path.write_bytes(path.read_bytes()[:20000])

    return write


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda path: None, "No such file"),
        (lambda path: path.mkdir(), "directory"),
        (lambda path: path.touch(), "empty"),
        (lambda path: path.write_text("not audio at all"), "not readable as audio"),
        (lambda path: soundfile.write(path, MIC[:0], 16000), "no samples"),
        (_cut("WAV"), "truncated"),
        (_cut("AIFF"), "truncated"),
        (_cut("FLAC"), "truncated"),
        (lambda path: soundfile.write(path, [*MIC, np.nan], 16000, "FLOAT"), "non-finite"),
        (lambda path: soundfile.write(path, MIC, 384000), "sample rate"),
        (lambda path: soundfile.write(path, np.zeros((99, 40)), 16000), "40 channels"),
    ],
)
def test_a_bad_file_gets_one_line_and_loses_nothing(command, tmp_path, make, cause):
    make(tmp_path / "bad.wav")
    (tmp_path / "out.wav").write_text("precious")
    before = set(tmp_path.iterdir())
    (line,) = command(y="bad.wav", status=1).splitlines()
    assert line.startswith("error: bad.wav")
    assert cause in line
    assert (tmp_path / "out.wav").read_text() == "precious"
    assert set(tmp_path.iterdir()) == before


def test_bad_outputs_and_options(command):
    os.link("mic.wav", "alias.wav")
    for output in ("./ref.wav", "alias.wav"):
        assert "overwrite" in command(o=output, status=1)
    assert "cannot write" in command(o="missing/out.wav", status=1)
    assert "unknown audio format" in command(o="out.txt", status=1)
    assert "unknown model" in command("--model=best", status=1)
    assert "not a weights file" in command("--model=ref.wav", status=1)
    assert "delay must be" in command("--delay=late", status=1)
    assert sorted(os.listdir()) == ["alias.wav", "mic.wav", "ref.wav"]


def test_only_an_empty_file_is_replaced_without_force(command):
    Path("out.wav").write_text("precious")
    assert "--force" in command(force=False, status=1)
    assert Path("out.wav").read_text() == "precious"
    Path("out.wav").write_text("")
    command(force=False)
    assert soundfile.info("out.wav").frames == len(MIC)


def test_folder_mode_skips_what_is_done_and_keeps_its_findings(command):
    for name in ("a", "b"):
        for role in ("ref", "mic"):
            shutil.copy(f"{role}.wav", f"{name}_{role}.wav")
        log = command("--folder=.", "--report=found.json", x=None, o="done", force=False)
        Path(f"done/{name}_out.wav").write_text("done")
    assert ("a: skipped" in log, "b: skipped" in log) == (True, False)
    assert Path("done/a_out.wav").read_text() == "done"
    assert list(json.loads(Path("found.json").read_text())) == ["a", "b"]


def test_folder_mode_finishes_around_a_bad_pair(command, tmp_path):
    (tmp_path / "in" / "sub").mkdir(parents=True)
    for name in ("a_lpb", "a_mic", "b_ref", "sub/c_ref", "sub/c_mic", "d_mic"):
        shutil.copy("mic.wav" if name.endswith("mic") else "ref.wav", f"in/{name}.wav")
    (tmp_path / "in" / "b_mic.wav").write_text("broken")
    for name in ("e_mic.xyz", "microphone 1.wav", "notes.txt"):
        shutil.copy("mic.wav", f"in/{name}")
    log = command("--folder=in", x=None, o="done", status=1)
    assert all(text in log for text in ("b_mic.wav", "d_mic.wav", "2 of 4 pairs failed", "100%"))
    assert [name in log for name in ("e_mic.xyz", "microphone 1.wav", "notes")] == [
        True,
        True,
        False,
    ]
    written = sorted(p.relative_to(tmp_path).as_posix() for p in tmp_path.glob("done/**/*.wav"))
    assert written == ["done/a_out.wav", "done/sub/c_out.wav"]


def test_folder_mode_finishes_when_nobody_reads_its_messages(command, tmp_path):
    for name in ("a_ref", "a_mic", "b_ref", "b_mic"):
        shutil.copy(f"{name[2:]}.wav", f"{name}.wav")
    process = start(
        "-m",
        "nkf_jax",
        "cancel",
        "--folder",
        tmp_path,
        "-o",
        tmp_path / "done",
        stderr=subprocess.STDOUT,
    )
    process.stdout.close()
    assert process.wait(300) == 0
    assert sorted(os.listdir("done")) == ["a_out.wav", "b_out.wav"]


def test_stream_answers_before_its_input_ends():
    process = start("-m", "nkf_jax", "stream", "--delay=100", stdin=subprocess.PIPE, bufsize=0)
    data = PCM.tobytes()
    process.stdin.write(data[:8001])
    early = b""
    while len(early) < 2 * (2000 - 1023):
        early += (piece := process.stdout.read(4096))
        assert piece
    out = np.frombuffer(early + finish(process, stdin=data[8001:])[0], "<i2")
    np.testing.assert_allclose(out / 32768, cancel(*PCM.T, delay=100), atol=1e-4)


def test_stream_reports_a_cut_frame_after_writing_the_rest():
    data = (PCM[:999] / 32768).astype("<f4").tobytes() + b"x"
    out, err = run("-m", "nkf_jax", "stream", "--format=f32le", stdin=data, status=1)
    assert len(out) == 4 * 999
    assert "ended inside a frame" in err


@pytest.mark.parametrize(
    "tool", [pytest.param(x, marks=needs(x, shutil.which(x))) for x in ("sox", "ffmpeg")]
)
def test_the_documented_pipes_work(command, tool):
    blocks = (ROOT / "docs" / "usage.md").read_text().split("```")
    (recipe,) = (block.removeprefix("sh\n") for block in blocks if block.startswith(f"sh\n{tool} "))
    recipe = recipe.replace("nkf-jax", '"$PYTHON" -m nkf_jax').replace("demo/demo_", "")
    env = os.environ | {"PYTHON": sys.executable, "PYTHONPATH": str(ROOT)}
    subprocess.run(["bash", "-o", "pipefail", "-c", recipe], check=True, env=env, input=b"")
    assert erle(ECHO[32000:], (soundfile.read("out.wav")[0] - NEAR)[32000:]) > 8
