"""A built model, as the runtime is handed it."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from jaxtyping import Float

from nkf_jax.files.samples import Block
from nkf_jax.runtime.controls import DelayEstimate, Meters


class Order(NamedTuple):
    """What a user asks for."""

    model: Any
    sample_rate: int = 16000
    ref_channels: int = 1
    suppress: bool = True
    denoiser: str = ""
    """The part that follows the canceller, if one does."""
    backend: str = "auto"
    tracks: bool = True


class Sizes(NamedTuple):
    """Lengths are in samples."""

    sample_rate: int
    window: int
    hop: int
    block: int
    longest_delay: int
    ref_channels: int
    rehearses: int
    """1 if the model is to hear a recording's opening twice."""
    most_channels: int = 1
    """Of the reference, that a build of this model can take apart."""

    @property
    def lag(self) -> int:
        return self.window - self.hop

    @property
    def latency(self) -> int:
        return self.window - 1


@runtime_checkable
class Unit(Protocol):
    """The compiled `track` or `clean`: see `nkf_jax.pipeline.units`."""

    sizes: Sizes

    def start(self) -> Any:
        """A fresh state."""

    def run(
        self,
        state: Any,
        signals: Float[np.ndarray, "rows samples"],
        controls: Float[np.ndarray, "steps controls"],
    ) -> Float[np.ndarray, "steps outputs"]:
        """Takes so many steps, and changes the state in place."""


@runtime_checkable
class Live(Protocol):
    """Both units on one microphone, with buffers for any number of samples."""

    state: Any

    def process(self, ref: Block, mic: Block, ending: bool = False) -> Block:
        """As many samples, `latency` late. With `ending`, these come after the signal's end."""

    def shortcut(self, ref: Any, mic: Any) -> np.ndarray | None:
        """`process` for mono chunks that nobody has checked, or None if they need that."""

    def readings(self) -> tuple[DelayEstimate, Meters]: ...


class Program(NamedTuple):
    clean: Unit
    track: Unit | None
    """None for a fixed delay."""
    live: Callable[..., Live]
    """From both units, the denoiser's least gain, and perhaps a state to go on from."""
    identity: dict[str, str]
    """All that a state's layout and meaning depend on."""

    @property
    def sizes(self) -> Sizes:
        return self.clean.sizes


_builder: Callable[[Order], Program]


def hand_over(builder: Callable[[Order], Program]) -> None:
    """nkf-jax compiles what is ordered, and nkf-jax-runtime looks it up."""
    global _builder
    _builder = builder


def prepare(order: Order) -> Program:
    """No model takes more than two loudspeakers apart."""
    return _builder(order._replace(ref_channels=min(order.ref_channels, 2)))
