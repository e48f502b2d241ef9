"""Tells the user what was found out about a pair of signals."""

import numpy as np

from nkf_jax.backends.choice import Program
from nkf_jax.canceller.engine import Engine
from nkf_jax.files.samples import Block


class Likeness:
    """Whether the reference and the microphone are one signal, at whatever gain."""

    def __init__(self) -> None:
        self._products = np.zeros((2, 2))

    def observe(self, ref: Block, mic: Block) -> None:
        signals = np.stack([ref.sum(axis=1), mic.sum(axis=1)], dtype=np.float64)
        self._products += signals @ signals.T

    @property
    def same(self) -> bool:
        (ref, cross), (_, mic) = self._products
        return bool(cross**2 > 0.9999 * ref * mic)


def announce_mix_down(ref_channels: int, program: Program) -> list[str]:
    mixed = ref_channels > program.clean.sizes.ref_channels
    return [f"notice: the reference's {ref_channels} channels are mixed down"] * mixed


def describe_delay(engine: Engine, program: Program, likeness: Likeness) -> list[str]:
    if likeness.same:
        return ["warning: the reference and the microphone are the same signal"]
    if program.track is None:
        return []
    found = engine.alignment.findings
    lines = []
    if found.own_voice:
        lines.append("notice: the reference holds a faint copy of the microphone's own sound")
    if not found.delays_ms:
        return [
            *lines,
            "warning: found no trace of the reference in the microphone: there is no echo, "
            "it is out of range, or the two are swapped",
        ]
    lines.append("delay: " + ", then ".join(f"{ms:.0f} ms" for ms in found.delays_ms))
    if found.drift:
        lines[-1] += f", with {found.drift * 1e6:+.0f} ppm of clock drift"
    if found.swapped:
        lines.append("warning: the echo comes before the reference: they look swapped")
    return lines
