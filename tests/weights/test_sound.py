"""Released weights sound as they did, through the events of a call.

The fixtures hold the tracker's estimates of that time, so the tracker is free to improve.
"""

import runpy

import numpy as np
import pytest

from nkf_jax.canceller.engine import prepare
from nkf_jax.pipeline.controls import CONTROLS
from nkf_jax.weights import archive
from nkf_jax.weights.load import load_model
from tests.helpers import FIXTURES, ratio

STORED = FIXTURES / "release-2-sound"
SIGNALS = runpy.run_path(STORED / "calls.py")
RENAMED = {"delay_uncertain": "caution"}
SHIPPED_AS = {"default": "default-2", "realtime": "realtime-2"}
SAME = 50
"""In decibels."""


def agreement(stored_name, call, model):
    """Of the worst half second, against the stored sound. Near silence counts for less."""
    make, rate = SIGNALS["CALLS"][call]
    signals, stored = make(), np.load(STORED / f"{stored_name}.npz")
    clean = prepare(model, rate, len(signals) - 1, True, "native", 0.0).clean
    hops = len(stored[f"{call}/age"])
    columns = {name: stored.get(f"{call}/{RENAMED.get(name, name)}", 0) for name in CONTROLS}
    columns["remaining"] = clean.sizes.hop
    controls = np.stack([np.broadcast_to(columns[name], hops) for name in CONTROLS], axis=1)
    out = clean.start()(signals[:, : hops * clean.sizes.hop], np.float32(controls))
    expected = stored[f"{call}/out"]
    count = round(2 * signals.shape[1] / rate)
    pieces = (
        np.array_split(x, count)
        for x in (expected, out[:, : clean.sizes.hop].ravel()[:: SIGNALS["STRIDE"]])
    )
    return min(ratio(np.maximum(abs(a), 1e-4), a - b) for a, b in zip(*pieces, strict=True))


def cases(*names):
    return [
        pytest.param(name, call, marks=[pytest.mark.slow] * (call == "full-band"))
        for name in names
        for call in SIGNALS["CALLS"]
        if f"{call}/out" in np.load(STORED / f"{name}.npz")
    ]


@pytest.mark.parametrize(
    ("name", "call"), cases("default", "realtime", "default-1", "paper", "meta-af")
)
def test_released_weights_sound_the_same(name, call):
    assert agreement(name, call, SHIPPED_AS.get(name, name)) > SAME


EVERY_GENERATION = [{"keeps_background": False}, {"pause_frames": 1e9}]
SECOND_GENERATION = [{"cautious_gain": 1.0}, {"mute_depth": 0.0}, {"masking_threshold": 0.0}]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "change"),
    [
        *((name, x) for name in ("default", "realtime", "default-1") for x in EVERY_GENERATION),
        *((name, x) for name in ("default", "realtime") for x in SECOND_GENERATION),
    ],
    ids=str,
)
def test_a_model_without_any_one_stage_does_not(tmp_path, name, change):
    model = load_model(SHIPPED_AS.get(name, name))
    archive.save(tmp_path / "changed.npz", model._replace(config=model.config | change))
    assert agreement(name, "call", tmp_path / "changed.npz") < SAME - 10
