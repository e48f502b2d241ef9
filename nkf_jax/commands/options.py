"""What the commands on files and on pipes are told, and which channels that means."""

import dataclasses
from collections.abc import Callable

from nkf_jax import arguments
from nkf_jax.dsp.audio import Signal
from nkf_jax.engine import Block
from nkf_jax.errors import InputError


@dataclasses.dataclass(frozen=True)
class Options:
    model: str = "default"
    delay_ms: float | None = None
    suppress: bool = True
    ref_channels: tuple[int, ...] = ()
    mic_channels: tuple[int, ...] = ()
    """Counted from 1. Empty means all."""


@dataclasses.dataclass(frozen=True)
class Channels:
    """Indices from 0."""

    ref: list[int]
    mic: list[int]

    def ref_of(self, block: Block) -> Signal:
        return block[:, self.ref].mean(axis=1)

    def split(self, block: Block) -> tuple[Signal, Block]:
        return self.ref_of(block), block[:, self.mic]

    def announce(self, say: Callable[[str], None]) -> None:
        if len(self.ref) > 1:
            say(f"notice: the reference's {len(self.ref)} channels are mixed down")


def choose_channels(
    name: str, count: int, chosen: tuple[int, ...], taken: tuple[int, ...] = ()
) -> list[int]:
    """Indices from 0: the chosen channels, or else all that the other signal has not taken."""
    if count > arguments.MAX_CHANNELS:
        raise InputError(f"{name}: {count} channels, and the limit is {arguments.MAX_CHANNELS}")
    if any(channel > count for channel in chosen):
        raise InputError(f"{name}: has {count} channel(s), so no channel {max(chosen)}")
    channels = chosen or [c for c in range(1, count + 1) if c not in taken]
    if not channels:
        raise InputError(f"{name}: no channel is left for the other signal")
    return [channel - 1 for channel in channels]
