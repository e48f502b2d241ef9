"""Stores how a model sounds through the events of a call, and compares a model with that.

    python -m tests.weights.sounds release-3-sound default-3+ call accidents

stores a new one. A name that ends in + is denoised. The tracker's estimates are stored too, so the
tracker is free to improve.
"""

import runpy
import sys

import numpy as np

from nkf_jax.canceller.alignment import LiveAlignment
from nkf_jax.canceller.engine import prepare
from nkf_jax.pipeline.controls import CONTROLS
from tests.helpers import FIXTURES, ratio

SIGNALS = runpy.run_path(FIXTURES / "release-3-sound" / "calls.py")
RENAMED = {"delay_uncertain": "caution"}
LIMIT_DB = 20.0


def _replayed(clean, signals, controls):
    out = clean.start()(signals[:, : len(controls) * clean.sizes.hop], np.float32(controls))
    return out[:, : clean.sizes.hop].ravel()[:: SIGNALS["STRIDE"]]


def agreement(path, call, model, backend="native"):
    """In decibels, of the worst half second. Near silence counts for less."""
    make, rate = SIGNALS["CALLS"][call]
    signals, stored, limit = make(), np.load(path), LIMIT_DB * path.stem.endswith("+")
    clean = prepare(model, rate, len(signals) - 1, True, backend, 0.0, limit).clean
    columns = {
        x: stored.get(f"{call}/{x}", stored.get(f"{call}/{RENAMED.get(x)}", 0)) for x in CONTROLS
    }
    columns["remaining"] = clean.sizes.hop
    controls = np.stack(np.broadcast_arrays(*(columns[name] for name in CONTROLS)), axis=1)
    both = stored[f"{call}/out"], _replayed(clean, signals, controls)
    pieces = (np.array_split(x, round(2 * signals.shape[1] / rate)) for x in both)
    return min(ratio(np.maximum(abs(a), 1e-4), a - b) for a, b in zip(*pieces, strict=True))


def store(folder, name, *calls):
    stored = {}
    for call in calls:
        make, rate = SIGNALS["CALLS"][call]
        signals, limit = make(), LIMIT_DB * name.endswith("+")
        program = prepare(name.rstrip("+"), rate, len(signals) - 1, True, "native", None, limit)
        controls = np.vstack([x.controls for x in LiveAlignment(program.track, 1).push(signals)])
        controls[:, CONTROLS.index("remaining")] = program.clean.sizes.hop
        stored |= {f"{call}/{key}": x for key, x in zip(CONTROLS, controls.T, strict=True)}
        stored[f"{call}/out"] = _replayed(program.clean, signals, controls)
    with open(FIXTURES / folder / f"{name}.npz", "xb") as file:
        np.savez_compressed(file, **stored)


if __name__ == "__main__":
    store(*sys.argv[1:])
