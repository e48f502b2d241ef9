"""Files as recorders and editors leave them are read to their end, and written whole."""

import struct
import subprocess
from fractions import Fraction

import av
import numpy as np
import pytest
import soundfile

from nkf_jax.errors import InputError
from nkf_jax.files.audio import open_tracks, read_mono
from nkf_jax.files.audio_out import audio_writer
from nkf_jax.files.samples import resample
from tests.helpers import FFMPEG, ratio, run, scene

pytestmark = FFMPEG

SIGNAL = scene(6).ref
PICTURE = "-f lavfi -i testsrc=d=6:s=64x48:r=10 -pix_fmt yuv420p"


@pytest.fixture
def shell(tmp_path):
    """`ff` is FFmpeg, in a folder that holds in.wav."""
    soundfile.write(tmp_path / "in.wav", SIGNAL, 16000)
    return lambda line: subprocess.check_output(
        f'ff() {{ ffmpeg -v error -nostdin -y "$@"; }}; set -e; {line}', shell=True, cwd=tmp_path
    )


def joined(kind, first="", second=""):
    parts = f"ff -t 2 -i in.wav {first} a.{kind}; ff -ss 2 -i in.wav {second} b.{kind}"
    return f"{parts}; cat a.{kind} b.{kind} > x"


@pytest.mark.parametrize(
    "line",
    [
        "ff -i in.wav -ar 44100 -q:a 2 -f mp3 - | cat > x",
        *(joined(kind) for kind in ("mp3", "ogg", "opus", "aac", "ts")),
        joined("mp3", "-ar 44100 -ac 2"),
        joined("ogg", "-ar 44100", "-ac 2"),
        joined("oga", "-c:a flac", "-c:a flac"),
        "ff -i in.wav -c:a libmp3lame -f wav x",
        "ff -i in.wav -metadata title=call -write_id3v2 1 -f adts x",
        *(f"ff -i in.wav -c:a aac -f {kind} x" for kind in ("mpegts", "flv", "nut")),
        *(f"ff -i in.wav -ar 48000 -f {kind} x" for kind in ("ac3", "wv", "mpeg", "asf")),
    ],
)
def test_it_is_read_to_its_end(shell, tmp_path, line):
    shell(line)
    sound = read_mono(tmp_path / "x", 16000)
    assert len(sound) == pytest.approx(len(SIGNAL), abs=5000)
    assert abs(ratio(sound[-32000:], SIGNAL[-32000:])) < 3.5


@pytest.mark.parametrize("codec", ["libopus", "libopus -ar 48000", "aac"])
@pytest.mark.parametrize("start", [0, 2])
def test_an_edit_list_is_followed_to_the_sample(shell, tmp_path, codec, start):
    shell(
        f"ff -i in.wav {PICTURE} -c:a {codec} -b:a 64k a.mp4; ff -ss {start} -i a.mp4 -c copy x.mp4"
    )
    expected, sound = SIGNAL[16000 * start :], read_mono(tmp_path / "x.mp4", 16000)
    assert len(sound) == pytest.approx(len(expected), abs=1100)
    assert ratio(expected[:60000], sound[:60000] - expected[:60000]) > 10


@pytest.mark.parametrize(
    ("late", "silence"), [([30], 0), ([30, 31, 32], 0), ([59], 0), (range(30, 60), 800)]
)
def test_only_timestamps_that_stay_late_are_a_gap(tmp_path, late, silence):
    with av.open(tmp_path / "x.mkv", "w") as output:
        stream = output.add_stream("pcm_f32le", 16000, layout="mono")
        for number, block in enumerate(SIGNAL.reshape(60, -1)):
            packet = av.Packet(block.tobytes())
            packet.stream, packet.time_base = stream, Fraction(1, 16000)
            packet.pts = packet.dts = 1600 * number + 800 * (number in late)
            packet.duration = 1600
            output.mux(packet)
    expected = np.insert(SIGNAL, 48000, np.zeros(silence))
    np.testing.assert_array_equal(read_mono(tmp_path / "x.mkv", 16000), expected)


@pytest.mark.parametrize(
    "text",
    [
        "ffconcat version 1.0\nfile in.wav\n",
        "#EXTM3U\n#EXT-X-TARGETDURATION:6\n#EXTINF:6,\n{}/in.ts\n#EXT-X-ENDLIST\n",
        '<MPD profiles="urn:mpeg:dash:profile:isoff-on-demand:2011"></MPD>',
    ],
)
def test_a_playlist_is_refused(shell, tmp_path, monkeypatch, text):
    shell("ff -i in.wav in.ts")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "list.m3u8").write_text(text.format(tmp_path))
    with pytest.raises(InputError, match="not readable as audio"):
        read_mono(tmp_path / "list.m3u8", 16000)


def test_a_wav_header_that_claims_too_little_is_overruled_and_a_large_tag_is_not_sound(
    shell, tmp_path
):
    whole = (tmp_path / "in.wav").read_bytes()
    (tmp_path / "short.wav").write_bytes(whole[:40] + struct.pack("<I", 32000) + whole[44:])
    (tmp_path / "tagged.wav").write_bytes(whole + b"id3 " + struct.pack("<I", 99000) + bytes(99000))
    for name, warns in (("short.wav", True), ("tagged.wav", False)):
        with open_tracks(tmp_path / name) as (track,):
            assert (sum(map(len, track.blocks)), bool(track.warnings)) == (len(SIGNAL), warns)


@pytest.mark.parametrize("rate", [16000, 44100])
@pytest.mark.parametrize("suffix", ["m4a", "mp4", "mkv", "webm"])
def test_a_container_is_written_in_step(shell, tmp_path, suffix, rate):
    with audio_writer(tmp_path / f"x.{suffix}", rate, 2, "PCM_16") as write:
        for block in np.array_split(np.outer(resample(SIGNAL, 16000, rate), [1, 1]), 7):
            write(block)
    shell(f"ff -i x.{suffix} theirs.wav")
    for name in (f"x.{suffix}", "theirs.wav"):
        assert ratio(SIGNAL, read_mono(tmp_path / name, 16000)[: len(SIGNAL)] - SIGNAL) > 10


@pytest.mark.parametrize(
    ("source", "output"),
    [("mp4", "mp4"), ("mp4", "mkv"), ("mkv", "mkv"), ("webm", "webm"), ("ts", "mkv")],
)
def test_a_picture_stays_as_it_is_and_in_step(shell, tmp_path, source, output):
    shell(f"ff -itsoffset 0.5 -i in.wav {PICTURE} -b:a 96k a.{source}")
    with (
        open_tracks(tmp_path / f"a.{source}") as (track,),
        audio_writer(
            tmp_path / f"b.{output}", track.sample_rate, 1, "PCM_16", 0, track.picture
        ) as write,
    ):
        for block in track.blocks:
            write(block)

    def seen(name):
        """The frames, and when the first is shown on the sound's clock."""
        with av.open(tmp_path / name) as container:
            frames, start = [*container.decode(video=0)], max(container.start_time, 0) / 1e6
        onset = np.argmax(abs(read_mono(tmp_path / name, 16000)) > 0.1) / 16000
        return [x.to_ndarray().tobytes() for x in frames], frames[0].time - start - onset

    before, after = seen(f"a.{source}"), seen(f"b.{output}")
    assert after[0] == before[0]
    assert after[1] == pytest.approx(before[1], abs=0.01)


def test_a_picture_that_the_format_cannot_hold_is_refused(shell, tmp_path):
    shell(f"ff -i in.wav {PICTURE} -c:v mpeg4 a.mp4")
    with (
        open_tracks(tmp_path / "a.mp4") as (track,),
        pytest.raises(InputError, match="cannot hold"),
    ):
        audio_writer(tmp_path / "b.webm", 16000, 1, "PCM_16", 0, track.picture).__enter__()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.mp4", "in.wav"]


def test_a_disk_that_fills_at_the_last_write_is_an_error(tmp_path):
    script = """
import pathlib, resource, signal, sys
import numpy as np
from nkf_jax.errors import InputError
from nkf_jax.files.audio_out import write_whole

signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
sound = 0.1 * np.random.default_rng(0).standard_normal(48000)
for suffix in ("opus", "ogg", "flac", "wav", "mp3", "m4a", "mkv"):
    path = pathlib.Path(sys.argv[1], f"x.{suffix}")
    resource.setrlimit(resource.RLIMIT_FSIZE, (-1, -1))
    write_whole(path, sound, 16000, "PCM_16")
    resource.setrlimit(resource.RLIMIT_FSIZE, (path.stat().st_size - 20, -1))
    path.unlink()
    try:
        write_whole(path, sound, 16000, "PCM_16")
    except InputError as error:
        print(error)
"""
    assert run("-c", script, tmp_path)[0].count(b"cannot write: File too large") == 7
    assert not any(tmp_path.iterdir())
