"""Stores how a model sounds through the events of a call, and compares a model with that.

    python -m tests.weights.sounds release-3-sound default-3+ call accidents

stores a new one. A name that ends in + is denoised, and in ++ isolated. The tracker's estimates are
stored too, so the tracker is free to improve.
"""

import runpy
import sys

import numpy as np

from nkf_jax.runtime.controls import CONTROLS, ESTIMATE_SIZE, least_gain
from nkf_jax.runtime.offline.look_ahead import track
from nkf_jax.runtime.program import Order, prepare
from tests.helpers import FIXTURES, ratio

SIGNALS = runpy.run_path(FIXTURES / "release-3-sound" / "calls.py")
RENAMED = {"delay_uncertain": "caution"}
PASSES = np.load(FIXTURES / "release-3-passes" / "passes.npz")
"""When the third release passed the microphone. That is now one of the tracker's estimates."""
LIMIT_DB = 20.0
PART_BY_PLUSES = "", "denoiser", "isolator"


def _replayed(clean, signals, controls):
    hops = signals[:, : len(controls) * clean.sizes.hop]
    out = clean.run(clean.start(), hops, np.float32(controls))
    return out[:, : clean.sizes.hop].ravel()[:: SIGNALS["STRIDE"]]


def agreement(path, call, model, backend="native"):
    """In decibels, of the worst half second. Near silence counts for less."""
    make, rate = SIGNALS["CALLS"][call]
    signals, stored, part = make(), np.load(path), PART_BY_PLUSES[path.stem.count("+")]
    clean = prepare(Order(model, rate, len(signals) - 1, True, part, backend, False)).clean
    columns = {
        x: stored.get(f"{call}/{x}", stored.get(f"{call}/{RENAMED.get(x)}", 0)) for x in CONTROLS
    }
    columns["passes"] = PASSES.get(f"{path.stem.rstrip('+')}/{call}", columns["passes"])
    columns |= {"remaining": clean.sizes.hop, "least_gain": least_gain(LIMIT_DB)}
    controls = np.stack(np.broadcast_arrays(*(columns[name] for name in CONTROLS)), axis=1)
    both = stored[f"{call}/out"], _replayed(clean, signals, controls)
    pieces = (np.array_split(x, round(2 * signals.shape[1] / rate)) for x in both)
    return min(ratio(np.maximum(abs(a), 1e-4), a - b) for a, b in zip(*pieces, strict=True))


def store(folder, name, *calls):
    stored = {}
    for call in calls:
        make, rate = SIGNALS["CALLS"][call]
        signals = make()
        part = PART_BY_PLUSES[name.count("+")]
        program = prepare(Order(name.rstrip("+"), rate, len(signals) - 1, True, part))
        hop, block = program.sizes.hop, program.sizes.block
        latest, age = np.divmod(1 + np.arange(signals.shape[1] // hop), block // hop)
        estimates = np.vstack([np.zeros(ESTIMATE_SIZE), track(program.track, signals)])[latest]
        controls = np.float32(np.c_[estimates, age, 0 * age + hop, 0 * age + least_gain(LIMIT_DB)])
        stored |= {f"{call}/{key}": x for key, x in zip(CONTROLS, controls.T, strict=True)}
        stored[f"{call}/out"] = _replayed(program.clean, signals, controls)
    with open(FIXTURES / folder / f"{name}.npz", "xb") as file:
        np.savez_compressed(file, **stored)


if __name__ == "__main__":
    store(*sys.argv[1:])
