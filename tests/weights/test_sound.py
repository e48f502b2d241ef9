"""Released weights sound as they did, and would not without any one of their parts."""

import numpy as np
import pytest

from nkf_jax import cancel
from nkf_jax.weights import archive
from nkf_jax.weights.find import BY_GENERATION, SHIPPED
from nkf_jax.weights.load import load_model
from tests.helpers import FIXTURES
from tests.weights.sounds import SIGNALS, agreement

RENAMED = {"default": "default-2", "realtime": "realtime-2"}
STORED = {RENAMED.get(x.stem, x.stem): x for x in sorted(FIXTURES.glob("release-*-sound/*.npz"))}
SAME = 50
"""In decibels."""


def test_every_shipped_model_has_a_stored_sound():
    assert {BY_GENERATION.get(x, x) for x in STORED} >= set(SHIPPED)
    assert {name + part for name in BY_GENERATION for part in ("+", "++")} <= set(STORED)


def is_quick(name, call):
    is_built_anyway = name in ("default-4", "realtime-4", "default-4+", "default-1", "paper")
    return is_built_anyway and call != "full-band"


@pytest.mark.parametrize(
    ("name", "call"),
    [
        pytest.param(name, call, marks=[] if is_quick(name, call) else [pytest.mark.slow])
        for name, path in STORED.items()
        for call in SIGNALS["CALLS"]
        if f"{call}/out" in np.load(path)
    ],
)
def test_released_weights_sound_the_same(name, call):
    # That one takes a minute to build.
    backend = "jax" if (name, call) == ("meta-af", "full-band") else "native"
    assert agreement(STORED[name], call, name.rstrip("+"), backend) > SAME


def changed(folder, name, change):
    model = load_model(name)
    policy = model.config["pipeline"]
    change = {"pipeline": policy | change} if change.keys() <= policy.keys() else change
    archive.save(folder / "changed.npz", model._replace(config=model.config | change))
    return folder / "changed.npz"


EVERY_GENERATION = [{"keeps_background": False}, {"pause_frames": 1e9}]
SECOND_GENERATION = [{"cautious_gain": 1.0}, {"masking_threshold": 0.0}]
THIRD_GENERATION = [{"offset_removed": False}, {"rest_after_seconds": 0.0}]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "call", "change"),
    [
        *(
            (n, "call", x)
            for n in ("default-1", "default-2", "realtime-2")
            for x in EVERY_GENERATION
        ),
        *((n, "call", x) for n in ("default-2", "realtime-2") for x in SECOND_GENERATION),
        ("realtime-2", "call", {"mute_depth": 0.0}),
        ("default-3", "gated", {"mute_depth": 0.0}),
        *(("default-3", "accidents", x) for x in THIRD_GENERATION),
    ],
    ids=str,
)
def test_a_model_without_any_one_part_does_not(tmp_path, name, call, change):
    assert agreement(STORED[name], call, changed(tmp_path, name, change)) < SAME - 10


@pytest.mark.slow
def test_the_second_generation_sounds_the_same_through_a_gate_and_needs_its_mute_rule(tmp_path):
    def distance(model):
        out = cancel(*SIGNALS["gated"](), model=model, delay=0)[:: SIGNALS["STRIDE"]]
        return abs(out - np.load(FIXTURES / "release-2" / "default-gated.npy")).max()

    assert distance("default-2") < 1e-4
    assert distance(changed(tmp_path, "default-2", {"mute_depth": 0.0})) > 1e-2
