"""The challenge's folders and table, full-band sets, seeds, paired tests, and the echo path."""

import numpy as np
import pytest
import scipy.stats
import soundfile

import nkf_jax
from nkf_jax.data.recorded import split_recordings
from nkf_jax.evaluation import batched, metrics
from nkf_jax.evaluation.intervals import paired, pooled
from nkf_jax.evaluation.paths import path_error
from nkf_jax.evaluation.recordings import folder_sets
from nkf_jax.evaluation.testsets import Clip
from nkf_jax.files.samples import resample
from nkf_jax.training.recipes import as_config
from tests.helpers import scene

REF, ECHO, NEAR, *_ = scene(2)
TABLE = "speaker,split,fileid,nearend_scale\nRené,test,0,0.5\nZoë,train,1,0.25\n"
SPREADSHEETS = {
    "plain": TABLE.encode(),
    "marked": TABLE.replace("\n", "\r\n").encode("utf-8-sig"),
    "german": TABLE.replace(",", ";").replace(".", ",").encode("cp1252"),
    "unicode text": TABLE.replace(",", "\t").encode("utf-16"),
    "old mac": TABLE.replace("\n", "\r").encode("mac-roman"),
    "hinted": f"sep=,\n{TABLE.upper()},,,\n\n".replace(",0,", ', "0.0", ').encode(),
}


def write(folder, names, signal=REF[:800], rate=16000):
    for name in names:
        (path := folder / f"{name}.wav").parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(path, signal, rate, "FLOAT")


@pytest.fixture
def fold(tmp_path):
    roles = {"farend_speech": REF, "echo": ECHO, "nearend_speech": NEAR, "nearend_mic": ECHO + NEAR}
    for role, signal in roles.items():
        write(tmp_path, [f"{role}/{role}_fileid_{n}" for n in range(2)], signal)
    return tmp_path


def trained_on(folder):
    data = as_config({"base": "smoke", "data.recorded.folder": str(folder)}).data
    return {x.name for part in split_recordings(data, (np.zeros,) * 2) for x in part.groups}


@pytest.mark.parametrize("saved", SPREADSHEETS)
def test_the_fold_s_test_clips_are_scored_and_never_trained_on(fold, saved):
    (fold / "meta.csv").write_bytes(SPREADSHEETS[saved])
    ((case,),) = (each.cases for each in folder_sets("fold", [fold], False))
    np.testing.assert_allclose(case.load().voice, 0.5 * NEAR, atol=1e-6)
    assert (case.name, trained_on(fold)) == ("fileid_0", {"fileid_1"})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        *(("0.5", x, "nearend_scale of fileid 0") for x in ("", "nan", "inf", "1e999", "#N/A")),
        ("0.5", "0,5", "more cells than the header"),
        ("test,0", "test,7", "no row for the fileid 0"),
        ("train,1", "train,0", "two different rows"),
        ("test", "tset", "not train or test"),
        ("split", "part", "one column named split"),
    ],
)
def test_a_fault_in_the_fold_s_table_is_named(fold, old, new, message):
    (fold / "meta.csv").write_text(TABLE.replace(old, new))
    with pytest.raises(ValueError, match=message):
        folder_sets("fold", [fold], False)


def test_the_real_folders_incomplete_pairs_are_listed_once(tmp_path, capsys):
    stems = "a_farend_singletalk_with_movement_mic_c", "a_farend_singletalk_with_movement_lpb"
    write(
        tmp_path,
        [*stems, "b_farend_singletalk_mic", "c_doubletalk_lpb", "d_nearend_singletalk_mic"],
    )
    assert [len(x.cases) for x in folder_sets("real", [tmp_path], False)] == [1, 1]
    (line,) = capsys.readouterr().err.splitlines()
    assert "2 incomplete pair(s): 'b_farend_singletalk', 'c_doubletalk'" in line
    assert trained_on(tmp_path) == {"a_farend_singletalk_with_movement"}


def test_a_full_band_set_is_scored_at_its_rate_and_the_tables_say_so(tmp_path, monkeypatch):
    wide, heard = resample(REF, 16000, 48000), []
    write(tmp_path / "in", ["a_doubletalk_mic", "a_doubletalk_lpb"], wide, 48000)
    write(tmp_path / "in", ["b_doubletalk_mic", "b_doubletalk_lpb"], REF)
    real = metrics.import_extra("speechmos.aecmos").run

    def noted(signals, rate, talk):
        heard.append((rate, len(signals["enh"])))
        return real(signals, rate, talk)

    monkeypatch.setattr("speechmos.aecmos.run", noted)
    config = {"rows": ("Mic=mic", "AEC3=peer:aec3"), "recordings": (f"real={tmp_path}/in",)}
    means = nkf_jax.evaluate(config, tmp_path / "run")
    assert set(heard) == {(16000, 32000), (48000, 96000)}
    assert 1 <= means["AEC3"]["real 48 kHz double talk"]["aecmos_echo"] <= 5
    for name in ("table.md", "table.tex", "report.html"):
        assert "run and scored at 48 kHz. AECMOS is its 48" in (tmp_path / "run" / name).read_text()


def test_one_seed_gives_the_paired_t_test():
    ours, theirs = np.random.default_rng(0).normal(0, 1, (2, 1, 9))
    found, expected = paired(ours, theirs), scipy.stats.ttest_rel(ours[0], theirs[0])
    assert found.p_value == pytest.approx(expected.pvalue)
    assert found.mean + found.half_width == pytest.approx(expected.confidence_interval().high)


def test_an_interval_covers_the_truth_when_seeds_differ_more_than_scenes():
    rng = np.random.default_rng(0)
    tables = rng.normal(0, 1, (300, 3, 1)) + rng.normal(0, 1, (300, 1, 50))
    assert 0.9 < np.mean([abs(x.mean) < x.half_width for x in map(pooled, tables)]) < 0.99


def test_rows_pool_their_seeds_and_share_their_compiled_code(tmp_path):
    model, rows = nkf_jax.load("paper"), []
    for number, scale in enumerate((1, 0.99, 0.5, 0.51)):
        params = model.params | {"gain": {k: scale * x for k, x in model.params["gain"].items()}}
        model.save(params, path := tmp_path / f"{number}.npz")
        rows.append(f"{'Usual' if number < 2 else 'Halved'}={path}")
    batched._compiled.cache_clear()
    scenes = {"subsets": ("FST",), "scenes": 3, "seconds": 1.0, "rooms": "decaying"}
    means = nkf_jax.evaluate({"rows": rows, "baseline": "Usual", "synthetic": scenes}, tmp_path)
    assert batched._compiled.cache_info().misses == 1
    difference = means["Halved"]["FST"]["erle"] - means["Usual"]["FST"]["erle"]
    for name in ("table.md", "table.tex"):
        text = (tmp_path / name).read_text().partition("Less Usual")[2]
        assert f"{difference:+.2f} " in text
        assert "Halved (2 seeds)" in text


def test_convergence_counts_from_the_echo_s_onset():
    echo = np.r_[np.zeros(8192), np.random.default_rng(0).standard_normal(32768)]
    out = echo * np.where(np.arange(len(echo)) < 8192 + 5120, 1, 0.3)
    assert nkf_jax.metrics.convergence_seconds(echo, 0 * echo, out) == pytest.approx(0.32)


@pytest.mark.parametrize(
    "model", ["tfdkf", "pfdkf", "pnlms", pytest.param("default", marks=pytest.mark.slow)]
)
def test_misalignment_is_low_for_the_true_path_and_high_for_another(model):
    rng, error = np.random.default_rng(0), path_error(model)
    ref, paths = 0.05 * rng.standard_normal(48000), rng.standard_normal((2, 64)) / 8
    clip = Clip(ref, np.convolve(ref, paths[0])[:48000])
    assert error(clip._replace(response=paths[0])) < -15
    assert error(clip._replace(response=paths[1])) > 0
