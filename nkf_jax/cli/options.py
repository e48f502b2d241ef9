"""What the commands on files and on pipes are told, and which channels that means."""

import dataclasses

from nkf_jax.errors import InputError
from nkf_jax.runtime import arguments
from nkf_jax.runtime.arguments import Denoising
from nkf_jax.runtime.program import Order

BOTH_FLAGS = "--ref-channel or --mic-channel"


@dataclasses.dataclass(frozen=True)
class Options:
    model: str = "default"
    delay_ms: float | None = None
    suppress: bool = True
    ref_channels: tuple[int, ...] = ()
    mic_channels: tuple[int, ...] = ()
    """Counted from 1. Empty means all."""
    backend: str = "auto"
    denoising: Denoising = Denoising()  # noqa: RUF009
    force: bool = False

    def order(self, sample_rate: int, ref_channels: int) -> Order:
        switches = self.suppress, self.denoising.part, self.backend, self.delay_ms is None
        return Order(self.model, sample_rate, ref_channels, *switches)

    def without_reference(self) -> "Options":
        if self.ref_channels:
            raise InputError("--ref-channel: there is no reference")
        return dataclasses.replace(self, delay_ms=0.0)


def choose_channels(
    name: str, count: int, chosen: tuple[int, ...], taken: tuple[int, ...] = ()
) -> list[int]:
    """Indices from 0: the chosen channels, or else all that the other signal has not taken."""
    if count > arguments.MAX_CHANNELS:
        raise InputError(f"{name}: {count} channels, and the limit is {arguments.MAX_CHANNELS}")
    if any(channel > count for channel in chosen):
        raise InputError(
            f"{name}: has {count} channel(s), so no channel {max(chosen)} for {BOTH_FLAGS}"
        )
    channels = chosen or [c for c in range(1, count + 1) if c not in taken]
    if not channels:
        raise InputError(f"{name}: no channel is left for the other signal: change {BOTH_FLAGS}")
    return [channel - 1 for channel in channels]
