import io
import json
import pickle
import shutil
import zipfile

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nkf_jax import cancel
from nkf_jax.backends.jobs import Request
from nkf_jax.backends.traceable import traceable
from nkf_jax.errors import InputError
from nkf_jax.filters import kalman
from nkf_jax.filters.learned_kalman.settings import Settings
from nkf_jax.training.recipes import as_config
from nkf_jax.training.schema import explicit
from nkf_jax.weights import archive, find
from nkf_jax.weights.load import load_model
from tests.helpers import RELEASED, ROOT, needs_data, scene

SHIPPED = ROOT / "nkf_jax" / "weights" / "paper.npz"
REF, ECHO, *_ = scene(1)


def test_round_trip_and_a_rewritten_file_is_reloaded(tmp_path):
    model, path = load_model("paper"), tmp_path / "weights.npz"
    archive.save(path, model)
    jax.tree.map(np.testing.assert_array_equal, load_model(tmp_path).params, model.params)
    archive.save(path, model._replace(provenance={"step": -1}))
    assert load_model(tmp_path).provenance == {"step": -1}


@pytest.mark.parametrize("name", find.SHIPPED)
def test_shipped_weights_say_where_they_came_from(name):
    provenance = load_model(name).provenance
    speech = "speech" if "init_from" in provenance else "train-clean-100"
    assert provenance.get("corpora") or provenance["config"]["data"]["speech"] == speech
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
        (lambda m: m._replace(config=m.config | {"filter": "os"}), "not built in"),
        (lambda m: m._replace(config={}), "no filter"),
        (lambda m: m._replace(config=m.config | {"taps": 300000}), "taps must be from 1 to 64"),
        (lambda m: m._replace(config=m.config | {"hop": 1}), "hop must be from 16"),
        (lambda m: m._replace(config=m.config | {"hop": 16}), "at most 32 times"),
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


def refusal(path):
    """The one line that refuses a file, or None if the file runs."""
    try:
        jax.eval_shape(traceable(Request(find.find_model(path), 16000, 1, True)).init)
    except InputError as error:
        assert str(error).startswith(str(path))  # noqa: PT017
        assert "\n" not in str(error)  # noqa: PT017
        return str(error)
    return None


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=3), inner, max_size=2)
    ),
)


@settings(max_examples=120)
@given(st.sampled_from(["paper", "default", "tfdkf", "pnlms"]), st.data())
def test_any_value_in_a_header_runs_or_is_refused(tmp_path_factory, name, data):
    model, path = load_model(name), tmp_path_factory.getbasetemp() / "fuzzed.npz"
    config = json.loads(json.dumps(model.config))
    settings = data.draw(st.sampled_from([config, config.get("network", config)]))
    key = data.draw(st.sampled_from(sorted({*settings, "taps", "floor", "error_seconds"})))
    settings[key] = value = data.draw(VALUES)
    archive.save(path, model._replace(config=config))
    assert refusal(path) or isinstance(value, int | float)


@needs_data
@settings(max_examples=100)
@given(st.integers(0, 3000), st.binary(min_size=1, max_size=5))
def test_any_damage_to_a_pickle_is_refused_or_leaves_a_whole_model(tmp_path_factory, at, junk):
    path = tmp_path_factory.getbasetemp() / "fuzzed.pt"
    with zipfile.ZipFile(RELEASED) as source, zipfile.ZipFile(path, "w") as copy:
        for name in source.namelist():
            data = source.read(name)
            copy.writestr(
                name, data[:at] + junk + data[at + len(junk) :] if name.endswith(".pkl") else data
            )
    assert refusal(path) or load_model(path).config == load_model(RELEASED).config


def test_claims_of_size_are_refused_before_they_are_believed(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "|u1", "fortran_order": False, "shape": (2**40,)}
    )
    for entry, content, message in [
        ("header.npy", header.getvalue(), "damaged"),
        ("header.npy", bytes(find.MAX_BYTES + 1), "unpacks to over"),
        ("a/data.pkl", b"\x80\x02Nr\xff\xff\xff\x7f.", "numbers more objects"),
    ]:
        with zipfile.ZipFile(tmp_path / "w", "w", zipfile.ZIP_DEFLATED) as file:
            file.writestr(entry, content)
        assert message in refusal(tmp_path / "w")


def test_a_fault_in_the_code_is_not_blamed_on_the_weights(tmp_path, monkeypatch):
    archive.save(tmp_path / "w.npz", load_model("tfdkf"))
    monkeypatch.setattr(kalman, "project", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        cancel(REF, ECHO, model=tmp_path / "w.npz")


@pytest.mark.parametrize(
    ("given", "kept"),
    [
        ("/home/alice/recordings", "recordings"),
        ("/home/alice/recordings/", "recordings"),
        ("/home/alice", "~"),
        ("/Users/alice/speech/..", "~"),
        (r"C:\Users\alice\speech", "speech"),
        ("../alice/speech", "speech"),
    ],
)
def test_shared_weights_name_no_user(tmp_path, given, kept):
    provenance = {"config": {"data": {"speech": given, "rooms": ["image", given]}}}
    archive.save(tmp_path / "w.npz", load_model("paper")._replace(provenance=provenance))
    data = load_model(tmp_path / "w.npz").provenance["config"]["data"]
    assert data == {"speech": kept, "rooms": ["image", kept]}
    assert b"alice" not in (tmp_path / "w.npz").read_bytes()


def test_a_file_states_every_setting_and_a_bare_config_is_the_default_recipe_s_model():
    assert explicit({"filter": "learned_kalman"}) == as_config("default").model.to_dict()
    assert load_model("default").config.keys() >= set(Settings._fields) - {
        "statistics",
        "suppressor",
    }
