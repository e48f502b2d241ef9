import csv
import ctypes
import ctypes.util
import os

import numpy as np
import pystoi
import pytest
import soundfile

from configs import live, published, quick, stereo
from nkf_jax.dsp.signals import rms
from nkf_jax.errors import InputError
from nkf_jax.evaluation import metrics, peers, testsets
from nkf_jax.evaluation.intervals import pooled
from nkf_jax.evaluation.recordings import folder_sets
from nkf_jax.evaluation.scoring import evaluate
from nkf_jax.evaluation.testsets import Clip
from nkf_jax.files import markup
from nkf_jax.training.choosing import coordinate_search
from tests.helpers import DATA, hiss, in_room, marked, needs, needs_data, ratio, scene

REF, ECHO, NEAR, *_ = scene(4)
DTLN = os.environ.get("NKF_JAX_DTLN", "")
WHISPER = os.environ.get("NKF_JAX_WHISPER", "")
SPEEX = needs("libspeexdsp", ctypes.util.find_library("speexdsp"))
HOSTILE = r"<script>$\input{x}|_&"


def test_the_protocol():
    config = quick.get_config().synthetic
    config.update(rooms="image", seconds=8.0)
    for test_set in testsets.synthetic_sets(config):
        clip, again = test_set.cases[1].load(), test_set.cases[1].load()
        np.testing.assert_array_equal(clip.mic, again.mic)
        assert rms(clip.mic - clip.near) == pytest.approx(rms(clip.ref), rel=0.2)
        assert clip.near.any() == test_set.name.startswith("DT")
        assert (56000 <= (clip.change or 0) <= 72000) == test_set.name.endswith("EPC")


def test_metrics_on_known_outputs():
    clip = Clip(REF, ECHO + NEAR, NEAR, change=16384)
    out = NEAR + ECHO * np.where(np.arange(len(ECHO)) // 1024 < 26, 1, 0.3)
    assert metrics.recovery_seconds(clip, out) == pytest.approx(10 * 0.064)
    assert metrics.mean_erle(clip, NEAR + 0.1 * ECHO) == pytest.approx(20, abs=0.01)
    assert metrics.sdr(clip, 1.1 * NEAR) == pytest.approx(20, abs=0.01)
    assert metrics.pesq(clip, NEAR) > 4.5 > metrics.pesq(clip, clip.mic)
    reference = pystoi.stoi(NEAR, clip.mic, 16000)
    assert metrics.stoi(clip, clip.mic) == pytest.approx(reference, abs=0.005)


def test_what_cannot_be_scored_has_a_reason():
    names = ("erle", "pesq", "stoi", "recovery")
    scores = metrics.score(Clip(REF, ECHO, 0 * NEAR, 100), ECHO, names)
    assert scores.values == {"erle": 0}
    assert set(scores.problems) == {"pesq", "stoi", "recovery"}
    assert set(metrics.score(Clip(REF, ECHO, NEAR, 100), ECHO * np.nan, names).problems) == set(
        names
    )


def test_interval_is_students():
    assert pooled(np.array([[1.0, 2, 3]]))[:2] == pytest.approx((2, 4.3027 / 3**0.5), abs=1e-3)


def test_coordinate_search_climbs():
    grid = {"a": range(9), "b": range(5)}
    assert coordinate_search(grid, lambda s: -abs(s["a"] - 8) - abs(s["b"] - 1)) == {"a": 8, "b": 1}


@pytest.mark.parametrize(
    ("name", "lag", "least"),
    [
        ("aec3", 128, 20),
        pytest.param("speex", 256, 15, marks=SPEEX),
        pytest.param(f"dtln:{DTLN}", 384, 20, marks=needs("DTLN-aec: set NKF_JAX_DTLN", DTLN)),
    ],
)
def test_peers_cancel_a_late_echo_keep_a_voice_and_are_causal(name, lag, least):
    peer, ref = peers.find_peer(name), scene(8).ref
    echo = in_room(ref, 200)
    out = peers.run_peer(peer, ref, echo, aligned=False)
    assert peers.lag(peer) == pytest.approx(lag, abs=2)
    assert ratio(echo[64000:], out[64000:]) > least
    assert ratio(echo[64000:], peers.run_peer(peer, ref[::-1], echo, False)[64000:]) < least - 5
    np.testing.assert_array_equal(
        peers.run_peer(peer, ref[:20000], echo[:20000], False)[:19000], out[:19000]
    )
    assert metrics.stoi(Clip(REF, NEAR, NEAR), peers.run_peer(peer, 0 * REF, NEAR, True)) > 0.85


@marked(SPEEX)
def test_speex_is_told_the_rate(monkeypatch):
    library, rate = peers.speex_library(), ctypes.c_int()
    destroy = library.speex_echo_state_destroy

    def ask_and_destroy(state):
        library.speex_echo_ctl(state, 25, ctypes.byref(rate))
        destroy(state)

    monkeypatch.setattr(library, "speex_echo_state_destroy", ask_and_destroy)
    peers.speex(REF, ECHO)
    assert rate.value == 16000


def test_aecmos_hears_the_challenges_windows(monkeypatch):
    def run(heard, rate, talk):
        return {"echo_mos": 100 * heard["enh"][0], "deg_mos": 100 * heard["enh"][-1]}

    monkeypatch.setattr("speechmos.aecmos.run", run)
    for talk, seconds, expected in [
        ("double talk", 41, [28, 41, 0]),
        ("double talk", 25, [0, 20, 0]),
        ("far end", 22, [11, 22, 0]),
        ("near end", 10, [0, 10, 0]),
    ]:
        clock, names = (
            np.arange(16000 * seconds) / 1.6e6,
            ("aecmos_echo", "aecmos_other", "aecmos_from_start"),
        )
        values = metrics.score(Clip(clock, clock), clock, names, talk).values
        assert list(values.values()) == pytest.approx(expected, abs=0.01)


def test_a_long_clip_gets_its_pesq_and_one_failure_costs_one_cell(monkeypatch):
    voice = np.tile(np.pad(NEAR[:8000], (0, 8000)), 70)
    monkeypatch.setattr("pystoi.stoi", lambda *_: 1 / 0)
    scores = metrics.score(Clip(voice, voice, voice), 0.5 * voice, ("pesq", "stoi", "sdr"))
    assert scores.values == {
        "pesq": pytest.approx(4.64, abs=0.05),
        "sdr": pytest.approx(6.02, abs=0.01),
    }
    assert scores.problems == {"stoi": "division by zero"}


def test_scores_follow_the_audio_whatever_its_size_and_date(tmp_path):
    config, path = quick.get_config(), tmp_path / "in" / "a_mic.wav"
    config.synthetic.scenes, config.examples = 0, 0
    config.update(rows=("Mic=mic",), aligned_recordings=(f"set={path.parent}",))
    path.parent.mkdir()
    soundfile.write(path.with_name("a_ref.wav"), REF, 16000)
    soundfile.write(path.with_name("a_near.wav"), NEAR, 16000)
    figures = []
    for gain in (1, 0.1):
        soundfile.write(path, NEAR + gain * ECHO, 16000)
        os.utime(path, ns=(0, 0))
        figures.append(evaluate(config, tmp_path / "run").scores["Mic", "set"][0].values["sdr"])
    assert figures == pytest.approx([0, 20], abs=0.1)


@needs_data
@pytest.mark.skipif(not WHISPER, reason="needs a recogniser: set NKF_JAX_WHISPER")
@pytest.mark.slow
def test_live_rows_a_known_talker_and_the_comparison(tmp_path, monkeypatch):
    for path in (DATA / "devices").glob("0c0Rky*"):
        (tmp_path / path.name).symlink_to(path)
    config = live.get_config()
    # One sentence's word errors tell only of the scorer, so the weights are ones that stay.
    rows = config.rows[0], "default=live:default-3"
    config.update(rows=rows, recordings=(f"real={tmp_path}",), examples=0)
    config.known_talkers = str(DATA / "LibriSpeech" / "test-clean")
    scores = evaluate(config, tmp_path / "run").scores
    before, after = (
        scores[row, "real known talker"][0].values for row in ("Microphone", "default")
    )
    assert after["pesq"] > before["pesq"] + 0.5
    assert after["wer"] < min(before["wer"], 50)
    assert " 64 |" in (tmp_path / "run" / "comparison.md").read_text()
    assert (tmp_path / "run" / "comparison.png").read_bytes().startswith(b"\x89PNG")

    # Another recogniser is not answered with the stored scores.
    (tmp_path / "run" / "empty").mkdir()
    monkeypatch.setenv("NKF_JAX_WHISPER", str(tmp_path / "run" / "empty"))
    with pytest.raises(InputError, match="NKF_JAX_WHISPER: cannot load"):
        evaluate(config, tmp_path / "run")


@pytest.mark.slow
def test_the_stereo_subsets_tell_two_paths_from_a_mix_down(tmp_path):
    config = stereo.get_config()
    config.synthetic.update(
        far="", near="", rooms="decaying", scenes=1, seconds=4.0, room_samples=1024
    )
    config.update(rows=config.rows[:2], examples=0)
    scores = evaluate(config, tmp_path).scores
    for subset in testsets.STEREO_SUBSETS:
        two, one = (
            scores[row, subset][0].values["erle"] for row in ("Default", "Default, mixed down")
        )
        assert two > one + 2


def test_names_stay_text():
    assert markup.csv_text([["=1", "-F_i0k", -1.5, "a,b"]]) == "'=1,'-F_i0k,-1.5,\"a,b\"\r\n"
    assert markup.latex_text(r"\x_%") == r"\textbackslash{}x\_\%"
    assert markup.markdown_text("a|<b>") == r"a\|\<b\>"


def test_a_whole_run_with_another_programs_outputs(tmp_path):
    config = quick.get_config()
    config.synthetic.update(subsets=("DT-EPC",), seconds=2.0)
    config.update(rows=("TFDKF=tfdkf",), write_scenes=True)
    evaluate(config, tmp_path)
    log = tmp_path / "scores.jsonl"
    kept = log.read_bytes().splitlines(keepends=True)
    log.write_bytes(b"".join(kept[:2]) + kept[2][:30])

    outputs = tmp_path / "theirs" / "DT-EPC"
    outputs.mkdir(parents=True)
    near, mic = (
        soundfile.read(tmp_path / f"scenes/DT-EPC/0000_{r}.wav")[0] for r in ("near", "mic")
    )
    soundfile.write(outputs / "0000.wav", near + 0.1 * (mic - near), 16000, "FLOAT")
    soundfile.write(outputs / "0001_out.wav", mic * np.nan, 16000, "FLOAT")
    config.extra_rows = (f"{HOSTILE}=outputs:{outputs.parent}",)
    evaluate(config, tmp_path)

    lines = log.read_bytes().splitlines(keepends=True)
    assert len(lines) == 6
    assert set(kept) < set(lines)
    with (tmp_path / "scenes.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))[3:]
    assert float(rows[0]["erle"]) == pytest.approx(20, abs=0.01)
    assert "non-finite" in rows[1]["problems"]
    assert "no output file" in rows[2]["problems"]
    page, latex = (tmp_path / "report.html").read_text(), (tmp_path / "table.tex").read_text()
    assert all("20.00 (1/3)" in text for text in (page, latex, (tmp_path / "table.md").read_text()))
    assert "<script>" not in page
    assert r"\input" not in latex
    assert page.count('src="data:') == page.count("src=") == 7


def test_challenge_names_and_the_synthetic_fold(tmp_path):
    names = [
        f"real/{stem}_{role}"
        for stem in (
            "a_farend_singletalk",
            "b_farend-singletalk-with-movement",
            "c_doubletalk",
            "a_sweep",
        )
        for role in ("lpb", "mic")
    ] + ["real/a_nearend_singletalk_mic"]
    fold = {
        "fold/farend_speech/farend_speech_fileid_0": REF,
        "fold/echo_signal/echo_fileid_0": ECHO,
        "fold/nearend_speech/nearend_speech_fileid_0": 3 * NEAR,
        "fold/nearend_mic_signal/nearend_mic_fileid_0": ECHO + NEAR + hiss(len(REF)),
    }
    for name, signal in (dict.fromkeys(names, REF) | fold).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(tmp_path / f"{name}.wav", signal, 16000, "FLOAT")
    real = folder_sets("real", [tmp_path / "real"], False)
    moves = {s.talk: [case.movement for case in s.cases] for s in real}
    assert moves == {"double talk": [False], "far end": [False, True], "near end": [False]}
    assert not real[2].cases[0].load().ref.any()
    (synthetic,) = folder_sets("fold", [tmp_path / "fold"], False)
    clip = synthetic.cases[0].load()
    np.testing.assert_allclose(clip.mic - clip.near, ECHO, atol=1e-6)
    np.testing.assert_allclose(clip.voice, NEAR, atol=2e-5)
    (tmp_path / "fold" / "meta.csv").write_text("split,fileid,nearend_scale\ntest,0,0.5\n")
    np.testing.assert_allclose(synthetic.cases[0].load().voice, 1.5 * NEAR, atol=1e-6)


@pytest.mark.parametrize("rows", [("tfdkf",), ("A=peer:x",), ("A=mic", "A=mic"), ()])
def test_bad_rows_are_named(tmp_path, rows):
    config = quick.get_config()
    config.rows = rows
    with pytest.raises(InputError, match="rows"):
        evaluate(config, tmp_path)


@needs_data
def test_published_outputs_get_their_known_scores(tmp_path):
    config = published.get_config(str(DATA / "published"))
    config.update(rows=config.rows[2:4], examples=0)
    scores = evaluate(config, tmp_path).scores
    for key, expected in {
        ("TFDKF (published)", "dt"): (14.21, 2.56),
        ("Meta-AF (published)", "dt-epc"): (8.22, 1.59),
    }.items():
        means = [np.mean([s.values[m] for s in scores[key]]) for m in ("erle", "pesq")]
        assert means == pytest.approx(expected, abs=0.05)


@needs_data
def test_aecmos_of_the_microphone_is_known():
    folder = DATA / "aec-challenge" / "blind2021-doubletalk"
    (blind,) = folder_sets("blind", [folder], False)
    clips = (case.load() for case in blind.cases)
    scores = [
        list(metrics.score(clip, clip.mic, blind.metrics, blind.talk).values.values())
        for clip in clips
    ]
    assert np.mean(scores, axis=0) == pytest.approx((2.49, 4.02), abs=0.05)
