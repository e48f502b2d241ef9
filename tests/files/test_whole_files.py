"""Files as recorders and editors leave them are read to their end, and written whole."""

import json
import struct
import subprocess
from fractions import Fraction

import av
import numpy as np
import pytest
import soundfile

from nkf_jax.errors import InputError
from nkf_jax.files.audio import open_tracks, read_mono
from nkf_jax.files.audio_out import recording_writer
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


def rewritten(source, output, number=0, gain=1.0):
    """What the writer says."""
    said = []
    with (
        open_tracks(source) as tracks,
        recording_writer(output, tracks[number], tracks[number].channels, said.append) as write,
    ):
        for block in tracks[number].blocks:
            write(gain * block)
    return "\n".join(said)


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
@pytest.mark.parametrize(
    "suffix", ["m4a", "mp4", "mkv", "webm", "mp3", "ogg", "opus", "aif", "sph"]
)
def test_a_container_is_written_in_step(shell, tmp_path, suffix, rate):
    soundfile.write(tmp_path / "a.wav", np.outer(resample(SIGNAL, 16000, rate), [1, 1]), rate)
    assert not rewritten(tmp_path / "a.wav", tmp_path / f"x.{suffix}")
    shell(f"ff -i x.{suffix} theirs.wav")
    for name in (f"x.{suffix}", "theirs.wav"):
        assert ratio(SIGNAL, read_mono(tmp_path / name, 16000)[: len(SIGNAL)] - SIGNAL) > 10


@pytest.mark.parametrize(
    ("source", "output"),
    [("mp4", "mp4"), ("mp4", "mkv"), ("mkv", "mkv"), ("webm", "webm"), ("ts", "mkv"), ("ts", "ts")],
)
def test_a_picture_stays_as_it_is_and_in_step(shell, tmp_path, source, output):
    shell(f"ff -itsoffset 0.5 -i in.wav {PICTURE} -b:a 96k a.{source}")
    rewritten(tmp_path / f"a.{source}", tmp_path / f"b.{output}")

    def seen(name):
        """The frames, and when the first is shown on the sound's clock."""
        with av.open(tmp_path / name) as container:
            frames, start = [*container.decode(video=0)], max(container.start_time, 0) / 1e6
        onset = np.argmax(abs(read_mono(tmp_path / name, 16000)) > 0.1) / 16000
        return [x.to_ndarray().tobytes() for x in frames], frames[0].time - start - onset

    before, after = seen(f"a.{source}"), seen(f"b.{output}")
    assert after[0] == before[0]
    assert after[1] == pytest.approx(before[1], abs=0.01)


EXTRAS = """
printf '1\\n00:00:01,000 --> 00:00:02,000\\nhello\\n' > s.srt
printf ';FFMETADATA1\\ntitle=Board\\n' > m.txt
printf '[CHAPTER]\\nTIMEBASE=1/1\\nSTART=0\\nEND=3\\ntitle=One\\n' >> m.txt
ff -f lavfi -i testsrc=s=32x32 -frames 1 c.jpg
"""
CALL = (
    f"-i in.wav -i in.wav -i s.srt -i m.txt {PICTURE} -map 4 -map 0 -map 1 -map 2 -map_metadata 3"
)
COVERED = "-i in.wav -i c.jpg -i m.txt -map 0 -map 1 -map_metadata 2 -c:v copy"
COVERED += " -disposition:v attached_pic"
RICH = {
    "a.mkv": f"{CALL} -c:a aac -attach c.jpg -metadata:s:t mimetype=image/jpeg",
    "a.mp4": f"{CALL} -c:s mov_text -b:a 48k -metadata:s:a:1 language=deu",
    "a.mov": f"{CALL} -c:s mov_text -c:a pcm_s24le -timecode 01:00:00:00",
    "a.webm": f"{CALL} -b:a 48k",
    "a.m4a": f"{COVERED} -c:a alac",
    "a.flac": f"{COVERED} -sample_fmt s32 -map_chapters -1",
    "a.mp3": f"{COVERED} -ar 48000 -b:a 320k",
    "a.opus": "-i in.wav -metadata title=Board",
    "a.ogg": "-i in.wav -metadata title=Board",
    "a.wav": "-i in.wav -c:a pcm_s24le -write_bext 1 -metadata time_reference=576000000",
    "a.caf": "-i in.wav -c:a pcm_f32le -metadata title=Board",
}


@pytest.mark.parametrize("name", RICH)
def test_written_to_its_own_kind_a_recording_changes_only_in_one_track_s_sound(
    shell, tmp_path, name
):
    def described(name):
        found = json.loads(
            shell(f"ffprobe -v error -show_streams -show_format -show_chapters -of json {name}")
        )
        parts = found["format"], *found["streams"], *found["chapters"]
        keys = "codec_type", "codec_name", "bits_per_raw_sample", "disposition", "channels"
        tags = "title", "language", "timecode", "time_reference"
        own = [{k.lower(): x for k, x in part.get("tags", {}).items()} for part in parts]
        return [
            [*map(part.get, keys), *map(its.get, tags)]
            for part, its in zip(parts, own, strict=True)
        ]

    def sound(name, number):
        with open_tracks(tmp_path / name) as tracks:
            track = tracks[number]
            return resample(np.concatenate(list(track.blocks))[:, 0], track.sample_rate, 16000)

    shell(f"{EXTRAS} ff {RICH[name]} {name}")
    number, output = int(CALL in RICH[name]), f"out-{name}"
    assert not rewritten(tmp_path / name, tmp_path / output, number, 0.5)
    assert described(output) == described(name)
    half, new = sound(name, number)[:90000] / 2, sound(output, number)[:90000]
    assert ratio(half, new - half) > 12
    assert 0.7 < (tmp_path / output).stat().st_size / (tmp_path / name).stat().st_size < 1.4
    if number:
        np.testing.assert_array_equal(sound(output, 0)[:90000], sound(name, 0)[:90000])


def test_a_wav_file_keeps_chunks_that_ffmpeg_does_not_know(tmp_path):
    soundfile.write(tmp_path / "a.wav", SIGNAL, 16000)
    with (tmp_path / "a.wav").open("ab") as file:
        file.write(b"iXML" + struct.pack("<I", 8) + b"<scene/>")
    rewritten(tmp_path / "a.wav", tmp_path / "b.wav")
    assert (tmp_path / "b.wav").read_bytes() == (tmp_path / "a.wav").read_bytes()


@pytest.mark.parametrize(
    ("output", "lost"),
    [
        ("b.wav", "picture, audio track, subtitle track, cover art, chapters"),
        ("b.webm", "picture, audio track, subtitle track, cover art"),
    ],
)
def test_one_notice_lists_what_another_kind_cannot_carry(shell, tmp_path, output, lost):
    shell(f"{EXTRAS} ff {RICH['a.mkv']} a.mkv")
    assert rewritten(tmp_path / "a.mkv", tmp_path / output, 1).endswith(f"recording's {lost}")


def test_clipping_is_told_of_and_floats_are_not_clipped(tmp_path):
    for subtype in ("PCM_16", "FLOAT"):
        soundfile.write(tmp_path / "a.wav", SIGNAL, 16000, subtype)
        said = rewritten(tmp_path / "a.wav", tmp_path / "b.wav", gain=10)
        peak = abs(soundfile.read(tmp_path / "b.wav")[0]).max()
        assert ("are clipped" in said) == (peak <= 1) == (subtype == "PCM_16")


def test_a_disk_that_fills_at_the_last_write_is_an_error(tmp_path):
    script = """
import pathlib, resource, signal, sys
import numpy as np
from nkf_jax.errors import InputError
from nkf_jax.files.audio import open_tracks
from nkf_jax.files.audio_out import recording_writer

def write_whole(path):
    with open_tracks(pathlib.Path(sys.argv[2])) as (track,):
        with recording_writer(path, track, 1, print) as write:
            write(np.concatenate(list(track.blocks)))

signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
for suffix in ("opus", "ogg", "flac", "wav", "mp3", "m4a", "mkv"):
    path = pathlib.Path(sys.argv[1], f"x.{suffix}")
    resource.setrlimit(resource.RLIMIT_FSIZE, (-1, -1))
    write_whole(path)
    resource.setrlimit(resource.RLIMIT_FSIZE, (path.stat().st_size - 20, -1))
    path.unlink()
    try:
        write_whole(path)
    except InputError as error:
        print(error)
"""
    soundfile.write(source := tmp_path / "in.wav", SIGNAL, 16000)
    assert run("-c", script, tmp_path, source)[0].count(b"cannot write: File too large") == 7
    assert list(tmp_path.iterdir()) == [source]
