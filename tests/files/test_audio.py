import shutil
import struct
import subprocess

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

from nkf_jax.errors import InputError
from nkf_jax.files import storage
from nkf_jax.files.audio import open_tracks, read_mono
from nkf_jax.files.audio_out import recording_writer
from nkf_jax.files.folders import find_audio
from tests.helpers import needs_ffmpeg, ratio, scene

SIGNAL = scene(2).ref
FORMATS = "WAV", "WAVEX", "AIFF", "W64", "RF64", "AU", "NIST", "CAF"


def ffmpeg(folder, *arguments):
    soundfile.write(folder / "in.wav", SIGNAL, 16000)
    subprocess.run(["ffmpeg", "-v", "error", "-y", *arguments], cwd=folder, check=True)
    return folder / arguments[-1]


@pytest.mark.parametrize("kind", [*FORMATS, "FLAC"])
def test_a_whole_file_is_read_and_a_cut_one_is_refused(tmp_path, kind):
    soundfile.write(tmp_path / "x", SIGNAL, 16000, format=kind)
    np.testing.assert_allclose(read_mono(tmp_path / "x", 16000), SIGNAL, atol=1e-4)
    (tmp_path / "x").write_bytes((tmp_path / "x").read_bytes()[:-3000])
    with pytest.raises(InputError, match="truncated"):
        read_mono(tmp_path / "x", 16000)


@pytest.mark.parametrize("claimed", [0, 0x7FFFF000, 0x80000000, 0xFFFFFFFF, 5 * 2**30 % 2**32])
def test_a_placeholder_length_hides_nothing_past_4_gb(tmp_path, claimed):
    soundfile.write(tmp_path / "x.wav", SIGNAL, 16000)
    with (tmp_path / "x.wav").open("r+b") as file:
        file.seek(40)
        file.write(struct.pack("<I", claimed))
        file.truncate(44 + 5 * 2**30)
    with open_tracks(tmp_path / "x.wav") as (track,):
        assert track.frames == 5 * 2**29
        np.testing.assert_allclose(next(track.blocks)[: len(SIGNAL), 0], SIGNAL, atol=1e-4)


@settings(max_examples=300)
@given(
    st.sampled_from(FORMATS),
    st.integers(0, 100),
    st.binary(min_size=1, max_size=8),
    st.integers(0, 3000),
)
def test_any_damage_to_a_header_gives_samples_or_one_line(tmp_path_factory, kind, at, junk, size):
    path = tmp_path_factory.getbasetemp() / "fuzzed"
    soundfile.write(path, SIGNAL[:500], 16000, format=kind)
    data = path.read_bytes()
    path.write_bytes((data[:at] + junk + data[at + len(junk) :])[:size])
    try:
        with open_tracks(path) as (track, *_):
            outcome = sum(block.size for block in track.blocks)
    except InputError as error:
        outcome = str(error)
    assert (
        0 < outcome < 20000
        if isinstance(outcome, int)
        else outcome.startswith(str(path)) and "\n" not in outcome
    )


@needs_ffmpeg
@pytest.mark.parametrize("name", ["x.m4a", "x.mov", "x.webm", "x.mkv", "video.mp4"])
def test_containers_line_up_with_what_was_encoded_and_cut_ones_are_refused(tmp_path, name):
    video = ["-f", "lavfi", "-i", "color=s=32x32:d=2", "-c:v", "mpeg4"] * name.startswith("video")
    path = ffmpeg(tmp_path, "-i", "in.wav", *video, "-b:a", "64k", name)
    assert ratio(SIGNAL, read_mono(path, 16000)[: len(SIGNAL)] - SIGNAL) > 10
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match=f"{name}.*truncated"):
        read_mono(path, 16000)


@needs_ffmpeg
def test_a_track_that_starts_late_is_padded(tmp_path):
    path = ffmpeg(
        tmp_path,
        "-i",
        "in.wav",
        "-itsoffset",
        "0.5",
        "-i",
        "in.wav",
        "-map",
        "0",
        "-map",
        "1",
        "-c:a",
        "flac",
        "x.mkv",
    )
    with open_tracks(path) as tracks:
        first, second = (np.concatenate(list(track.blocks)) for track in tracks)
    np.testing.assert_array_equal(second, np.pad(first, ((8000, 0), (0, 0))))


@needs_ffmpeg
def test_a_silent_video_and_a_playlist_are_refused(tmp_path):
    with pytest.raises(InputError, match="no audio track"):
        read_mono(
            ffmpeg(tmp_path, "-f", "lavfi", "-i", "color=s=32x32:d=1", "-c:v", "mpeg4", "x.mp4"),
            16000,
        )
    (tmp_path / "list.m4a").write_text("ffconcat version 1.0\nfile in.wav\n")
    with pytest.raises(InputError, match="not readable as audio"):
        read_mono(tmp_path / "list.m4a", 16000)


def test_an_output_past_4_gb_gets_a_format_that_holds_it_or_is_refused_at_once(tmp_path):
    soundfile.write(tmp_path / "in.flac", SIGNAL, 16000)
    with open_tracks(tmp_path / "in.flac") as (track,):
        long = track._replace(frames=2**31)
    with recording_writer(tmp_path / "x.wav", long, 1, print) as write:
        write(SIGNAL[:, None])
    assert soundfile.info(tmp_path / "x.wav").format == "RF64"
    for suffix in ("aiff", "au", "sph"):
        with pytest.raises(InputError, match="cannot hold"):
            recording_writer(tmp_path / f"x.{suffix}", long, 1, print).__enter__()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.flac", "x.wav"]


def test_a_replaced_file_stays_private_and_reaches_the_disk_first(tmp_path, monkeypatch):
    path, synced = tmp_path / "x", []
    path.write_text("old")
    path.chmod(0o600)
    monkeypatch.setattr(storage.os, "fsync", lambda _: synced.append(path.read_text()))
    with storage.atomic_path(path) as scratch:
        assert scratch.stat().st_mode & 0o777 == 0o600
        scratch.write_text("new")
    assert (path.read_text(), path.stat().st_mode & 0o777, synced) == ("new", 0o600, ["old"])


def test_links_are_followed_and_loops_are_not(tmp_path):
    for name in ("in/z", "outside"):
        (tmp_path / name).mkdir(parents=True)
    soundfile.write(tmp_path / "in/z/a.wav", SIGNAL, 16000)
    shutil.copy(tmp_path / "in/z/a.wav", tmp_path / "outside/b.wav")
    for link, target in (
        ("in/z/up", "in"),
        ("in/alias", "in/z"),
        ("in/more", "outside"),
        ("in/self", "in/self"),
    ):
        (tmp_path / link).symlink_to(tmp_path / target)
    assert find_audio(tmp_path / "in") == [tmp_path / "in/more/b.wav", tmp_path / "in/z/a.wav"]
