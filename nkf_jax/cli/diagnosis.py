"""Tells the user what was found out about a pair of signals."""

import numpy as np

from nkf_jax.files.samples import Block
from nkf_jax.runtime.findings import LOST, NO_REFERENCE, NOTABLE_MS, Findings, Span, removed_db
from nkf_jax.runtime.status import Status

_NOTABLE_SECONDS = 1.5
"""Two recorders seldom stop together."""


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


def announce_mix_down(ref_channels: int, taken: int) -> list[str]:
    return [f"notice: the reference's {ref_channels} channels are mixed down"] * (
        ref_channels > taken
    )


def _first_with_an_echo(each: list[Findings]) -> Findings:
    return max(each, key=lambda found: bool(found.delays_ms))


def _clock(seconds: float) -> str:
    return f"{int(seconds // 60)}:{seconds % 60:04.1f}"


def describe_gaps(each: list[Findings]) -> list[str]:
    """Where echo may be left."""
    causes = {NO_REFERENCE: "there is no reference", LOST: "the echo was lost, or is not there"}
    return [
        f"warning: from {_clock(span.start)} to {_clock(span.end)} {causes[span.state]}, so "
        f"{f'microphone {number}' if each[1:] else 'the microphone'} keeps any echo"
        for number, found in enumerate(each, 1)
        for span in found.spans
        if span.state == NO_REFERENCE or (span.state == LOST and found.delays_ms)
        if span.end - span.start > _NOTABLE_SECONDS
    ]


def describe_delay(each: list[Findings], tracks: bool, likeness: Likeness) -> list[str]:
    if likeness.same:
        return ["warning: the reference and the microphone are the same signal"]
    if not tracks:
        return []
    found, lines = _first_with_an_echo(each), []
    if found.own_voice:
        lines.append(
            "notice: the reference holds a copy of the microphone's own sound, "
            "and is ignored where that copy is loud"
        )
    if not found.delays_ms:
        cause = "there is no echo, or the two look swapped"
        if not found.own_voice:
            cause = "there is no echo, it is out of range, or the two are swapped"
        return [*lines, f"warning: found no trace of the reference in the microphone: {cause}"]
    lines.append(f"echo removed: {removed_db(found.spans)} dB")
    lines.append("delay: " + ", then ".join(f"{ms:.0f} ms" for ms in found.delays_ms))
    if found.drift:
        lines[-1] += f", with {found.drift * 1e6:+.0f} ppm of clock drift"
    for number, other in enumerate(each, 1):
        if other.delays_ms and abs(other.delays_ms[-1] - found.delays_ms[-1]) >= NOTABLE_MS:
            lines.append(f"delay of microphone {number}: {other.delays_ms[-1]:.0f} ms")
    return lines


def describe_change(before: Status, now: Status) -> str | None:
    """What a stream's user is told as it happens."""
    if not now.echo_found:
        return "echo lost" if before.echo_found else None
    if before.echo_found and abs(now.delay_ms - before.delay_ms) < NOTABLE_MS:
        return None
    return f"echo {'moved to' if before.echo_found else 'found at'} {now.delay_ms:.0f} ms"


def _described(span: Span) -> dict[str, object]:
    return {
        "start_seconds": round(span.start, 1),
        "end_seconds": round(span.end, 1),
        "state": span.state,
        "delay_ms": span.delay_ms and round(span.delay_ms, 1),
        "echo_removed_db": removed_db([span]),
    }


def findings(
    each: list[Findings], tracks: bool, likeness: Likeness, messages: list[str]
) -> dict[str, object]:
    """For `--report`: see docs/formats.md."""
    found = _first_with_an_echo(each)
    return {
        "echo_found": bool(found.delays_ms) if tracks else None,
        "delays_ms": [round(ms, 1) for ms in found.delays_ms],
        "drift_ppm": round(found.drift * 1e6, 1),
        "microphone_in_reference": found.own_voice or likeness.same,
        "echo_removed_db": removed_db(found.spans),
        "spans": [*map(_described, found.spans)],
        "messages": messages,
    }
