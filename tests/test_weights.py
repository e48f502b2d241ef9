import json
import pickle
import shutil
import zipfile

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nkf_jax.canceller.recording import cancel
from nkf_jax.errors import InputError
from nkf_jax.weights.load import load_model
from nkf_jax.weights import archive
from tests.helpers import ROOT, scene

SHIPPED = ROOT / "nkf_jax" / "weights" / "paper.npz"
REF, ECHO, _ = scene(1)


def test_round_trip_and_a_rewritten_file_is_reloaded(tmp_path):
    model, path = load_model("paper"), tmp_path / "weights.npz"
    archive.save(path, model)
    jax.tree.map(np.testing.assert_array_equal, load_model(tmp_path).params, model.params)
    archive.save(path, model._replace(provenance={"step": -1}))
    assert load_model(tmp_path).provenance == {"step": -1}


@pytest.mark.parametrize("name", ["paper", "default"])
def test_shipped_weights_say_where_they_came_from(name):
    provenance = load_model(name).provenance
    assert provenance["config"]["data"]["speech"] == "LibriSpeech/train-clean-100"
    assert 0 < provenance["step"] <= provenance["config"]["steps"]
    assert '"/' not in json.dumps(provenance)


@given(st.integers(0, SHIPPED.stat().st_size - 1), st.booleans())
def test_damage_is_refused_or_harmless(tmp_path_factory, position, truncate):
    data, path = bytearray(SHIPPED.read_bytes()), tmp_path_factory.mktemp("w") / "damaged.npz"
    data[position] ^= 0xFF
    path.write_bytes(data[:position] if truncate else data)
    try:
        outcome = load_model(path).params
    except InputError as error:
        outcome = str(error)
    if isinstance(outcome, str):
        assert "damaged.npz" in outcome
    else:
        jax.tree.map(np.testing.assert_array_equal, outcome, load_model("paper").params)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m._replace(config=m.config | {"taps": 5}), "do not fit"),
        (lambda m: m._replace(config=m.config | {"filter": "os"}), "not a module"),
        (lambda m: m._replace(config={}), "do not fit"),
        (lambda m: m._replace(params={}), "do not fit"),
        (lambda m: m._replace(params=jax.tree.map(lambda x: x * np.nan, m.params)), "not finite"),
    ],
)
def test_weights_that_do_not_fit_are_refused(tmp_path, change, message):
    archive.save(tmp_path / "w.npz", change(load_model("paper")))
    with pytest.raises(InputError, match=f"w.npz.*{message}"):
        cancel(REF, ECHO, model=tmp_path / "w.npz")


def test_a_later_format_is_refused(tmp_path):
    np.savez(tmp_path / "w.npz", header=np.frombuffer(b'{"format_version": 99}', np.uint8))
    with pytest.raises(InputError, match="format 99"):
        load_model(tmp_path / "w.npz")


def test_loading_runs_no_code(tmp_path):
    class Payload:
        def __reduce__(self):
            return shutil.copy, (str(SHIPPED), str(tmp_path / "ran"))

    with zipfile.ZipFile(tmp_path / "w.pt", "w") as file:
        file.writestr("archive/data.pkl", pickle.dumps(Payload()))
    np.savez(tmp_path / "w.npz", header=np.array([Payload()], object))
    for name in ("w.pt", "w.npz"):
        with pytest.raises(InputError, match=name):
            load_model(tmp_path / name)
    assert not (tmp_path / "ran").exists()
