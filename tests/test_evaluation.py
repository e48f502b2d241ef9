import csv

import numpy as np
import pytest
import soundfile

from configs import published, quick
from nkf_jax.files import markup
from nkf_jax.dsp.signals import rms
from nkf_jax.errors import InputError
from nkf_jax.evaluation import metrics, peers, tables, testsets
from nkf_jax.evaluation.run import evaluate
from nkf_jax.evaluation.testsets import Clip
from nkf_jax.evaluation.tuning import coordinate_search
from tests.helpers import DATA, needs_data, scene

REF, ECHO, NEAR = scene(4)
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
    reference = pytest.importorskip("pystoi").stoi(NEAR, clip.mic, 16000)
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
    assert tables.mean_and_interval([1, 2, 3]) == pytest.approx((2, 4.3027 / 3**0.5), abs=1e-3)


def test_coordinate_search_climbs():
    grid = {"a": range(9), "b": range(5)}
    assert coordinate_search(grid, lambda s: -abs(s["a"] - 8) - abs(s["b"] - 1)) == {"a": 8, "b": 1}


@pytest.mark.parametrize("name", list(peers.PEERS))
def test_peers_cancel_echo_and_are_time_aligned(name):
    late = np.roll(ECHO, 1600)
    assert rms(peers.run_peer(name, REF, late, aligned=False)[32000:]) < 0.3 * rms(late)
    assert metrics.stoi(Clip(REF, NEAR, NEAR), peers.run_peer(name, 0 * REF, NEAR, True)) > 0.85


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
        for stem in ("a_farend_singletalk", "b_farend-singletalk-with-movement", "c_doubletalk")
        for role in ("lpb", "mic")
    ]
    fold = {
        "fold/farend_speech/farend_speech_fileid_0": REF,
        "fold/echo_signal/echo_fileid_0": ECHO,
        "fold/nearend_speech/nearend_speech_fileid_0": 3 * NEAR,
        "fold/nearend_mic_signal/nearend_mic_fileid_0": ECHO + NEAR,
    }
    for name, signal in (dict.fromkeys(names, REF) | fold).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(tmp_path / f"{name}.wav", signal, 16000, "FLOAT")
    real = testsets.folder_sets("real", tmp_path / "real", False)
    moves = {s.talk: [case.movement for case in s.cases] for s in real}
    assert moves == {"double talk": [False], "far end": [False, True]}
    (synthetic,) = testsets.folder_sets("fold", tmp_path / "fold", False)
    np.testing.assert_allclose(synthetic.cases[0].load().near, NEAR, atol=1e-6)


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
    (blind,) = testsets.folder_sets("blind", folder, False)
    clips = (case.load() for case in blind.cases)
    scores = [list(metrics.aecmos(clip, clip.mic, blind.talk).values()) for clip in clips]
    assert np.mean(scores, axis=0) == pytest.approx((2.49, 4.02), abs=0.05)
