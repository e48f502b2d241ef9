"""What passes from stage to stage. Every array has one value for each bin."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nkf_jax.dsp.planes import Planes
from nkf_jax.filters.averages import ratio, root
from nkf_jax.filters.levels import Level


class Suppression(NamedTuple):
    """The output is the prior error times `gain`, but has no less power than `floor`."""

    gain: Float[Array, " bins"]
    floor: Float[Array, " bins"]


class Observed(NamedTuple):
    """What the filter knows of this frame."""

    mic: Planes
    prior_error: Planes
    noise_floor: Float[Array, " bins"]
    ref_level: Level
    mic_level: Level
    delay_uncertain: Float[Array, " bins"]
    mic_muted: Bool[Array, " bins"]

    def gain_down_to(self, power: Float[Array, " bins"]) -> Float[Array, " bins"]:
        return root(jnp.minimum(ratio(power, self.prior_error.power()), 1.0))


class Stage(NamedTuple):
    init: Callable[[], Any]
    step: Callable[[Any, Suppression, Observed], tuple[Any, Suppression]]


def chain(stages: Mapping[str, Stage]) -> Stage:
    """Runs them in order. Its state holds theirs by name."""

    def step(
        state: dict[str, Any], suppression: Suppression, observed: Observed
    ) -> tuple[dict[str, Any], Suppression]:
        new = {}
        for name, stage in stages.items():
            new[name], suppression = stage.step(state[name], suppression, observed)
        return new, suppression

    return Stage(lambda: {name: stage.init() for name, stage in stages.items()}, step)
