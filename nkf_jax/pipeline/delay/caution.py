"""When an echo may be on its way and its delay is unknown, the microphone is not to be trusted.

That ends at the estimate, or soon after the microphone has had its chance to give one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nkf_jax.pipeline.delay.envelopes import Envelopes, stands_out
from nkf_jax.pipeline.delay.geometry import WINDOW_SECONDS, Geometry

_LISTENING_SECONDS = 0.4
"""Of sound in the microphone."""
_OPENING = 6
"""Blocks in which the reference has not shown its floor yet."""
_LOUDEST_ECHO = 200.0
"""Of its reference's power."""
_LOUDER = 100.0
"""A reference this much louder than the one that found no echo is given another try."""


class Caution(NamedTuple):
    listened: Float[Array, ""]
    waited: Float[Array, ""]
    loudest: Float[Array, ""]
    """The reference's power during the last try."""


def init() -> Caution:
    return Caution(*[jnp.zeros(())] * 3)


def _may_echo(geometry: Geometry, heard: Envelopes) -> Bool[Array, ""]:
    """A steady or very faint reference is only the line's noise. At first that cannot be known."""
    loudest = heard.ref.powers.max(axis=1)
    ref, mic = loudest.sum(), heard.mic.powers.max(axis=1).sum()
    lively = stands_out(geometry, heard, heard.ref.powers, loudest, 16.0)
    loud_and_new = (ref > mic) & (heard.frames <= geometry.partitions)
    return (ref > mic / _LOUDEST_ECHO) & (lively | loud_and_new | (heard.frames < _OPENING))


def step(geometry: Geometry, state: Caution, heard: Envelopes) -> tuple[Caution, Bool[Array, ""]]:
    expected, ref_power = _may_echo(geometry, heard), heard.ref.powers[:, 0].sum()
    sounding = stands_out(geometry, heard, heard.mic.powers, heard.mic.powers[:, 0], 10.0)
    again = ref_power > _LOUDER * state.loudest
    listened = jnp.where(again, 0, state.listened + geometry.seconds * (expected & sounding))
    waited = jnp.where(again, 0, state.waited + geometry.seconds * expected)
    trying = (listened < _LISTENING_SECONDS) & (waited < WINDOW_SECONDS + _LISTENING_SECONDS)
    loudest = jnp.where(trying, jnp.maximum(state.loudest, ref_power), state.loudest)
    return Caution(listened, waited, loudest), expected & trying
