"""Tells the user what was found out about a pair of signals."""

import numpy as np

from nkf_jax.dsp import delay
from nkf_jax.dsp.alignment import Aligner


class Likeness:
    """Whether the reference and the microphone are one signal, at whatever gain."""

    def __init__(self) -> None:
        self._products = np.zeros((2, 2))

    def observe(self, pair: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        signals = np.stack([pair[0], pair[1].mean(axis=1)], dtype=np.float64)
        self._products += signals @ signals.T
        return pair

    @property
    def same(self) -> bool:
        (ref, cross), (_, mic) = self._products
        return bool(cross**2 > 0.9999 * ref * mic)


def describe_delay(aligner: Aligner, likeness: Likeness) -> list[str]:
    if likeness.same:
        return ["warning: the reference and the microphone are the same signal"]
    tracker = aligner.tracker
    if tracker is None:
        return []
    if not aligner.found_ms:
        return [
            "warning: found no trace of the reference in the microphone: there is no echo, "
            "it is out of range, or the two are swapped"
        ]
    lines = ["delay: " + ", then ".join(f"{ms:.0f} ms" for ms in aligner.found_ms)]
    if tracker.drift.rate:
        lines[0] += f", with {tracker.drift.rate * 1e6:+.0f} ppm of clock drift"
    if aligner.found_ms[-1] < -1 and delay.rings_backwards(tracker):
        lines.append("warning: the echo comes before the reference: they look swapped")
    return lines
