"""The init/step protocol that every filter follows, and the one scan that runs it."""

from collections.abc import Callable, Mapping
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from nkf_jax.dsp.planes import Planes

State = TypeVar("State")
In = TypeVar("In")
Out = TypeVar("Out")
Tree = TypeVar("Tree")
Sound = TypeVar("Sound", Planes, Array)
"""One hop of a signal: `Planes` over bins, or plain samples."""

Params = Mapping[str, Any]
"""Arrays, nested by name."""

Draw = Callable[[int], Planes]
"""Draws so many random taps for every bin."""


class Takes(NamedTuple):
    """What a filter's module declares as `TAKES`."""

    spectra: bool
    """False for blocks of plain samples. A config for spectra has a `window`."""
    ref_channels: int = 1
    """The most that it cancels as separate paths."""
    cues: bool = False
    """Whether it heeds the tracker. In a recording, it then rehearses in place of caution."""
    whole: bool = False
    """Whether it looks across frequencies, and so cannot train on a sample of the bins."""
    mic_channels: int = 1
    """All but the first travel as the last of the reference's channels, and count among those."""


class Cues(NamedTuple):
    """What the aligner knows and a filter cannot see. All are 0 while the delay is fixed."""

    lead: Float[Array, "*scenes"]
    """From -1 to 1: how much louder the reference is about to become."""
    delay_uncertain: Float[Array, "*scenes"]
    """1 while an echo is expected, but its delay is unknown."""
    moved: Float[Array, "*scenes"]
    """1 in the hop in which a delay is guessed, found or changed."""

    @staticmethod
    def none() -> "Cues":
        return Cues(*[jnp.zeros(())] * 3)


class Frame(NamedTuple, Generic[Sound]):
    """One hop of input. A reference of several channels has them on a first axis."""

    ref: Sound
    mic: Sound
    cues: Cues


class Internals(NamedTuple):
    """What a filter did in one frame. Taps are newest first, and bins are on the last axis."""

    echo_path: Planes | None = None
    """After the update."""
    gain: Planes | None = None
    """The update added this, times the prior error."""
    prior_error: Planes | None = None
    covariance: Planes | None = None
    """Of the path, after the update."""
    suppression: Float[Array, "*bins"] | None = None
    """The suppressed output is the prior error times this."""

    def idle(self, mic: Planes) -> "Internals":
        """For a frame in which the microphone passed, and nothing was learned."""
        gain, suppression = (
            jax.tree.map(jnp.zeros_like, self.gain),
            jax.tree.map(jnp.ones_like, self.suppression),
        )
        return self._replace(gain=gain, prior_error=mic, suppression=suppression)


class Output(NamedTuple, Generic[Sound]):
    """The microphone frame less the echo estimate, before and after residual suppression."""

    filtered: Sound
    suppressed: Sound
    internals: Internals | None = None


def _no_params(key: Array) -> Params:
    return {}


class Filter(NamedTuple, Generic[State, In, Out]):
    """`init() -> state` and `step(params, state, frame) -> (state, out)`, both pure."""

    init: Callable[[], State]
    step: Callable[[Params, State, In], tuple[State, Out]]
    init_params: Callable[[Array], Params] = _no_params
    disturb: Callable[[State, Draw], State] | None = None
    """Gives a fresh state a random echo path, for training's `noise_start`."""


def scan(
    filter_: Filter[State, In, Out], params: Params, state: State, frames: In
) -> tuple[State, Out]:
    """Runs the filter over the leading axis of `frames`."""
    return lax.scan(lambda state, frame: filter_.step(params, state, frame), state, frames)


def for_each(state: Tree, count: int) -> Tree:
    """One bin's state, repeated along a last axis."""
    return jax.tree.map(lambda x: jnp.broadcast_to(x[..., None], (*x.shape, count)), state)


def choose(condition: Bool[Array, "*bins"], if_true: Tree, if_false: Tree) -> Tree:
    """`where`, over whole trees."""

    def one(a: Any, b: Any) -> Array:
        wide = jnp.broadcast_to(condition, jnp.shape(a)) if condition.ndim else condition
        return jnp.where(wide, a, b)

    return jax.tree.map(one, if_true, if_false)


def only_if(condition: Bool[Array, ""], change: Callable[[Tree], Tree], state: Tree) -> Tree:
    """A true branch: otherwise, the state is not even read."""
    return lax.cond(condition, change, lambda same: same, state)


def count_values(params: Params) -> int:
    """The number of real values, a complex one counting twice."""
    return sum(x.size * (2 if jnp.iscomplexobj(x) else 1) for x in jax.tree.leaves(params))
